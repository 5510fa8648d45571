import { readdirSync, readFileSync, statSync } from 'node:fs';
import path from 'node:path';

import fc from 'fast-check';
import { expect, test } from 'vitest';

import { readContainer } from '../../src/checkpoint/containers';
import { planSplitGguf } from '../../src/checkpoint/containers/gguf/split';
import { GgufValue } from '../../src/checkpoint/containers/gguf/values';
import { fixture, put } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const write = (folder, request, call) =>
  engine().quantize({ path: SAMPLE, format: 'q8_0', out: path.join(folder, 'x.gguf'), ...request }, call);
const open = (file) => readContainer(file, statSync(file).size);
const RECORD = '.quantlens-record.json';

test('the files have their planned sizes, the keys of llama-gguf-split, and the tensors of one file', async () => {
  const folder = scratch();
  const { out, shards, bytes } = await write(folder, { splitSize: '500kB' });
  const names = [1, 2, 3].map((part) => `x-0000${part}-of-00003.gguf`);
  expect(readdirSync(folder).sort()).toEqual([...names, names[0] + RECORD].sort());
  expect(out).toBe(path.join(folder, names[0]));
  const sizes = names.map((name) => statSync(path.join(folder, name)).size);
  expect(shards.map((shard) => shard.bytes)).toEqual(sizes);
  expect(sizes.reduce((a, b) => a + b)).toBe(bytes);
  expect(Math.max(...sizes)).toBeLessThanOrEqual(500_000);

  const typed = ({ values }) => [...values].map(([key, { encoded }]) => [key, encoded.readUInt32LE()]);
  const ours = await open(shards[1].out);
  const theirs = await open(fixture('gguf/llama/split-00002-of-00003.gguf'));
  expect(typed(ours).sort()).toEqual(typed(theirs).sort());
  expect([...ours.values.values()].map((value) => value.decode())).toEqual([1, 3, 56]);

  const whole = await write(scratch());
  const { candidates } = await engine().compare({ reference: whole.out, candidates: [{ path: out }] });
  expect(candidates[0].relativeError).toBe(0);
  expect((await engine().inspect({ path: shards[2].out })).original).toBe(SAMPLE);
});

test('an earlier split stays without --force, and goes whole with it', async () => {
  const folder = scratch();
  put(path.join(folder, 'xx-00001-of-00002.gguf'), 'another model');
  await write(folder, { splitSize: '500kB' });
  await expect(write(folder, { splitSize: '700kB' })).rejects.toThrow(/00001-of-00003.gguf already exists/);
  await write(folder, { splitSize: '1GB', force: true });
  expect(readdirSync(folder).sort()).toEqual(['x.gguf', `x.gguf${RECORD}`, 'xx-00001-of-00002.gguf']);
});

test('a split source is never replaced by its result', async () => {
  const folder = scratch();
  const { out } = await write(folder, { splitSize: '500kB' });
  const before = readFileSync(out);
  await expect(write(folder, { path: out, splitSize: '700kB', force: true })).rejects.toThrow(/being read/);
  expect(readFileSync(out).equals(before)).toBe(true);
});

test('a job that is cancelled leaves no file', async () => {
  const folder = scratch();
  const stop = new AbortController();
  const update = () => readdirSync(folder).length > 0 && stop.abort();
  const request = { splitSize: '500kB', method: 'gptq', calibration: { sequences: 8, length: 128 } };
  await expect(write(folder, request, { signal: stop.signal, update })).rejects.toThrow();
  expect(stop.signal.aborted).toBe(true);
  expect(readdirSync(folder)).toEqual([]);
});

test.each([
  [{ splitSize: '100kB' }, /the file that holds token_embd.weight takes \d+ bytes/],
  [{ splitSize: '1MB', out: 'folder', format: 'int4' }, /split size is for a GGUF/],
  [{ splitSize: '1MB', out: 'x-00001-of-00002.gguf' }, /is the name of one part/],
])('the plan of %o has a problem', async ({ out = 'x.gguf', ...request }, message) => {
  const plan = await engine().plan({ path: SAMPLE, out: path.join(scratch(), out), ...request });
  expect(plan.problems.map((problem) => problem.message).join()).toMatch(message);
});

test('every tensor is in one file, in order, and only a file with one tensor or none is over the limit', () => {
  const lengths = fc.array(fc.integer({ min: 1, max: 200 }), { minLength: 1, maxLength: 30 });
  const property = fc.property(
    lengths,
    fc.nat(300),
    fc.integer({ min: 1, max: 3000 }),
    (own, text, limit) => {
      const tensors = own.map((length, index) => ({ name: `t${index}`, type: 'F32', dimensions: [length] }));
      const files = planSplitGguf(new Map([['text', GgufValue.of('x'.repeat(text))]]), tensors, limit);
      expect(files.flatMap(({ extents }) => [...extents.keys()])).toEqual(tensors.map(({ name }) => name));
      for (const [index, { bytes, extents }] of files.entries()) {
        if (bytes > limit) expect(extents.size).toBe(index === 0 ? 0 : 1);
        if (index > 0) expect(extents.size).toBeGreaterThan(0);
      }
    },
  );
  fc.assert(property, { seed: 1 });
});
