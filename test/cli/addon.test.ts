import { spawnSync } from 'node:child_process';
import { cpSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { put, readJson, root } from '../support/files.mjs';
import { scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const PLATFORM = `${process.platform}-${process.arch}`;

test.each([
  ['missing', undefined],
  ['unloadable', 'not a library'],
])('an addon that is %s gives a plain message, and headers still open', (_, content) => {
  const installed = scratch();
  for (const file of ['package.json', 'dist/cli.js', 'dist/engine.js'])
    cpSync(path.join(root, file), path.join(installed, file));
  if (content) put(path.join(installed, `dist/quantlens.${PLATFORM}.node`), content);
  const run = (command) =>
    spawnSync(process.execPath, [path.join(installed, 'dist/cli.js'), command, SAMPLE], { encoding: 'utf8' });

  const { status, stderr } = run('check');
  expect(status).toBe(1);
  expect(stderr).toContain(`Install a build of Quantlens made for ${PLATFORM}.`);
  expect(stderr).not.toMatch(/\n\s+at /);
  expect(run('inspect').status).toBe(0);
});

test.each([
  ['of its version', (version) => version, 0, /^$/],
  ['of another version', () => '0.0.1', 1, /is of Quantlens 0\.0\.1, and this is /],
])('an addon in an npm package %s', (_, versionOf, status, message) => {
  const modules = path.join(scratch(), 'node_modules');
  for (const file of ['package.json', 'dist/cli.js', 'dist/engine.js'])
    cpSync(path.join(root, file), path.join(modules, 'quantlens', file));
  const main = `quantlens.${PLATFORM}.node`;
  const version = versionOf(readJson(path.join(root, 'package.json')).version);
  put(path.join(modules, `quantlens-${PLATFORM}/package.json`), { version, main });
  cpSync(path.join(root, 'dist', main), path.join(modules, `quantlens-${PLATFORM}`, main));

  const cli = path.join(modules, 'quantlens/dist/cli.js');
  const result = spawnSync(process.execPath, [cli, 'check', SAMPLE], { encoding: 'utf8' });
  expect(result).toMatchObject({ status, stderr: expect.stringMatching(message) });
});
