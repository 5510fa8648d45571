import * as fs from 'node:fs/promises';
import path from 'node:path';

import { expect, test, vi } from 'vitest';

import { fixture } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { withSampleTokenizer } from '../support/running';

vi.mock('node:fs/promises', { spy: true });

const request = (folder) => ({
  path: fixture('layouts/original'),
  format: 'int4',
  out: path.join(folder, 'out'),
});

test('a disk with too little room is refused in the plan', async () => {
  fs.statfs.mockResolvedValueOnce({ blocks: 100, bavail: 2, bsize: 4096 });
  const { problems } = await engine().plan(request(scratch()));
  expect(problems).toEqual([
    { severity: 'error', message: expect.stringMatching(/too full: 8\.19 kB is free and the result needs/) },
  ]);
});

test('an mmproj needs room too', async () => {
  const job = {
    path: withSampleTokenizer(fixture('mmproj/qwen3_5')),
    format: 'q8_0',
    out: path.join(scratch(), 'a.gguf'),
  };
  const { bytes, mmproj } = await engine().plan(job);
  const errorsWith = async (free) => {
    fs.statfs.mockResolvedValue({ blocks: 1e9, bavail: free, bsize: 1 });
    const { problems } = await engine()
      .plan(job)
      .finally(() => fs.statfs.mockReset());
    return problems.filter(({ severity }) => severity === 'error').map(({ message }) => message);
  };
  expect(await errorsWith(bytes + mmproj.bytes)).toEqual([]);
  expect(await errorsWith(bytes + mmproj.bytes - 1)).toEqual([expect.stringMatching(/too full/)]);
});

test('a disk that fills up meanwhile ends the job, and nothing is left', async () => {
  const folder = scratch();
  fs.writeFile.mockRejectedValueOnce(
    Object.assign(new Error('no space left on device'), { code: 'ENOSPC', syscall: 'write' }),
  );
  await expect(engine().quantize(request(folder))).rejects.toThrow(
    `Cannot write ${request(folder).out}: the disk is full`,
  );
  expect(await fs.readdir(folder)).toEqual([]);
});
