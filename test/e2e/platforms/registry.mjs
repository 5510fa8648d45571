/** Installs the command line as a user would, from a registry on loopback that serves the packages in `release`. */

import { exec } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import path from 'node:path';
import { promisify } from 'node:util';

import { readManifest } from '../../../scripts/build.mjs';
import { outputOf, root } from '../../../scripts/shell.mjs';

export const RELEASE = path.join(root, 'release');

/** npm passes its settings down through the environment, and the outer run's are not wanted here. */
export const PLAIN_ENV = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !name.startsWith('npm_')),
);

function answer(request, response) {
  const { version } = readManifest();
  const asked = path.basename(request.url);
  const tarball = asked.endsWith('.tgz') ? asked : `${asked}-${version}.tgz`;
  if (!existsSync(path.join(RELEASE, tarball))) return response.writeHead(404).end('{}');
  if (asked === tarball) return response.end(readFileSync(path.join(RELEASE, tarball)));
  const manifest = JSON.parse(outputOf('tar', ['-xzOf', tarball, 'package/package.json'], { cwd: RELEASE }));
  const dist = { tarball: `http://${request.headers.host}/${tarball}` };
  const versions = { [version]: { ...manifest, dist } };
  response.end(JSON.stringify({ name: asked, 'dist-tags': { latest: version }, versions }));
}

export async function installFromRegistry(platform, folder) {
  const server = createServer(answer).listen(0, '127.0.0.1');
  await once(server, 'listening');
  mkdirSync(folder, { recursive: true });
  writeFileSync(path.join(folder, 'package.json'), '{"private":true}');
  const [os, cpu] = platform.split('-');
  const flags = [
    `--registry=http://127.0.0.1:${server.address().port}/`,
    '--noproxy=127.0.0.1 --cache=npm-cache --no-audit --no-update-notifier',
    `--os=${os} --cpu=${cpu}`,
  ];
  try {
    await promisify(exec)(`npm install quantlens ${flags.join(' ')}`, { cwd: folder, env: PLAIN_ENV });
  } finally {
    server.close();
  }
}
