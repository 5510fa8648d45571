import { spawnSync } from 'node:child_process';
import { cpSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { put, root } from '../support/files.mjs';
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
