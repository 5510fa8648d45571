import { execSync } from 'node:child_process';
import path from 'node:path';

import { expect, test } from 'vitest';

import { put, root } from '../support/files.mjs';
import { scratch } from '../support/harness';

test('installed from the tarball, outside the checkout, quantlens works', () => {
  const folder = scratch();
  // npm passes its settings down through the environment, and the outer run's are not wanted here.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('npm_')));
  const shell = (command, cwd = folder) =>
    execSync(command, { cwd, env, encoding: 'utf8', stdio: ['ignore', 'pipe', 'pipe'] });
  const tarball = shell(`npm pack --ignore-scripts --pack-destination "${folder}"`, root)
    .trim()
    .split('\n')
    .at(-1);
  put(path.join(folder, 'package.json'), { private: true });
  shell(`npm install --offline ./${tarball}`);

  const result = shell(
    'npx --offline quantlens quantize node_modules/quantlens/media/sample --format nvfp4 --out small --json',
  );
  expect(JSON.parse(result)).toMatchObject({
    layout: 'compressed-tensors',
    bitsPerWeight: expect.closeTo(4.5, 1),
  });
});
