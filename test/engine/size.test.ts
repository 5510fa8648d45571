/** Jobs under a memory budget, and jobs that are killed. */

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, truncateSync } from 'node:fs';
import path from 'node:path';
import { setTimeout } from 'node:timers/promises';

import { describe, expect, test } from 'vitest';

import { Tensor } from '../../src/tensor/tensor';
import { CLI, engine, planOf, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const request = () => ({
  path: SAMPLE,
  out: path.join(scratch(), 'out'),
  method: 'loaq',
  transforms: ['smoothquant'],
  calibration: { sequences: 4, length: 128 },
});
const weightsIn = (out) => readFileSync(path.join(out, 'model.safetensors'));

test('activations that do not fit the budget lie on disk, and the result is the same', async () => {
  const roomy = await engine().quantize(request());
  const memoryBytes = roomy.memoryBytes - 2.5e6;
  expect((await planOf(request(), { memoryBytes })).streamBytes).toBeLessThan(1e6);
  const before = Tensor.live;
  const tight = await engine({ memoryBytes }).quantize(request());
  expect([tight.memoryBytes, Tensor.live, weightsIn(tight.out).equals(weightsIn(roomy.out))]).toEqual([
    memoryBytes,
    before,
    true,
  ]);
});

test('a job that cannot fit even so is refused before it starts', async () => {
  const asked = request();
  await expect(engine({ memoryBytes: 2e8 }).quantize(asked)).rejects.toThrow(
    /needs about .* Raise the memory budget/,
  );
  expect(readdirSync(path.dirname(asked.out))).toEqual([]);
});

describe.skipIf(process.platform === 'win32').each(['whole', 'cut short'])(
  'a job that is killed, with what it saved %s,',
  (state) => {
    test('gives the same bytes when it is run again', async () => {
      const [whole, cache, out] = [
        await engine().quantize(request()),
        scratch(),
        path.join(scratch(), 'out'),
      ];
      const options = [
        '--method',
        'loaq',
        '--set',
        'transforms=smoothquant',
        '--sequences',
        '4',
        '--length',
        '128',
      ];
      const start = () =>
        spawn(process.execPath, [CLI, 'quantize', SAMPLE, '--out', out, ...options], {
          env: { ...process.env, QUANTLENS_CACHE: cache },
          detached: true,
          stdio: 'ignore',
        });
      const saved = (name) =>
        readdirSync(cache)
          .map((key) => path.join(cache, key, name))
          .find(existsSync);
      const job = start();
      while (!saved('layer-2')) await setTimeout(2);
      process.kill(-job.pid, 'SIGKILL');
      await once(job, 'close');
      expect(existsSync(out)).toBe(false);
      if (state === 'cut short') truncateSync(saved('layer-0'), 5000);

      expect(await once(start(), 'close')).toEqual([0, null]);
      expect([
        weightsIn(out).equals(weightsIn(whole.out)),
        saved('sequential'),
        readdirSync(path.dirname(out)),
      ]).toEqual([true, undefined, ['out']]);
    });
  },
);
