/** One cache, shared by jobs in several processes. */

import { execFile } from 'node:child_process';
import { existsSync, readFileSync, truncateSync } from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';

import { expect, test } from 'vitest';

import { withCache } from '../../src/engine/cache/bounds';
import { lookUp } from '../../src/engine/cache/store';
import { put } from '../support/files.mjs';
import { cli, CLI, engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const calibration = { sequences: 1, length: 32 };
const study = (settings, length = 32) =>
  engine(settings).saliency({ path: SAMPLE, calibration: { ...calibration, length } });
const areKept = (...results) => Promise.all(results.map(async ({ study }) => !!(await lookUp(study))));

test('what was used longest ago goes, once it is over its size', async () => {
  const [first, second] = [await study({}, 32), await study({}, 33)];
  const { bytes } = await engine().cache({});
  await study({}, 32);
  const third = await study({ cacheBytes: 1.1 * bytes }, 34);
  expect(await areKept(first, second, third)).toEqual([true, false, true]);
});

test('clearing it takes nothing from a job that is running, nor any file that is not its own', async () => {
  const [old, stranger] = [
    await study({}, 33),
    put(path.join(process.env.QUANTLENS_CACHE, 'notes.txt'), 'mine'),
  ];
  await withCache({}, async () => {
    const used = await study();
    expect(cli('cache', '--clear', '--json').json.freed).toBeGreaterThan(1e6);
    expect(await areKept(old, used)).toEqual([false, true]);
  });
  expect([cli('cache', '--clear', '--json').json.bytes, existsSync(stranger)]).toEqual([0, true]);
});

test('two processes that fill one entry at once both get it', async () => {
  const outs = ['a', 'b'].map((name) => path.join(scratch(), `${name}.safetensors`));
  const run = (out) =>
    promisify(execFile)(process.execPath, [
      CLI,
      'saliency',
      SAMPLE,
      '--sequences',
      '1',
      '--cache-size',
      '1',
      '--out',
      out,
    ]);
  await Promise.all(outs.map(run));
  expect(readFileSync(outs[0]).equals(readFileSync(outs[1]))).toBe(true);
});

test.each(['index.json', 'data.bin'])('an entry whose %s is cut short is made again', async (file) => {
  const whole = await study();
  truncateSync(path.join(process.env.QUANTLENS_CACHE, whole.study, file), 50);
  expect(await study()).toEqual(whole);
});
