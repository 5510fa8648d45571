/** Files past what any real one holds, and files that reach outside their folder. */

import { appendFileSync, symlinkSync, truncateSync } from 'node:fs';
import path from 'node:path';

import fc from 'fast-check';
import { expect, test } from 'vitest';

import { texts, u32, u64 } from '../../src/checkpoint/containers/gguf/values';
import { isTooDeep } from '../../src/checkpoint/limits';
import { openCheckpoint } from '../../src/checkpoint/open';
import { bytesOf, f32, fixture, frame, put, saveTensors } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { altered, valuesIn } from '../support/running';

const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth);
const empty = { dtype: 'F32', shape: [0], data_offsets: [0, 0] };
const gguf = (tensors, keys, ...rest) =>
  Buffer.concat([Buffer.from('GGUF'), u32(3), u64(tensors), u64(keys), ...rest]);

test.each([
  ['a.safetensors', () => frame(`{"__metadata__":{"a":${nested(1e6)}}}`), /nested over 64 deep/],
  ['a.safetensors', () => frame({ ['x'.repeat(5000)]: empty }), /longer than the limit of 4096/],
  ['a.safetensors', () => frame({ x: { ...empty, shape: Array(17).fill(0) } }), /over 16 dimensions/],
  [
    'a.safetensors',
    () => frame(`{${Array.from({ length: 2 ** 20 + 1 }, (_, id) => `"${id}":0`)}}`),
    /1048577 tensors/,
  ],
  ['a.gguf', () => gguf(2 ** 40, 0), /tensors, where the limit is/],
  ['a.gguf', () => gguf(0, 2 ** 17), /keys, where the limit is/],
  ['a.gguf', () => gguf(0, 1, u64(2 ** 40)), /longer than 100/],
  ['a.gguf', () => gguf(0, 1, texts(['x'.repeat(5000)])), /longer than the limit of 4096/],
  ['a.safetensors.index.json', () => `{"weight_map":${nested(1e6)}}`, /nested over 64 deep/],
])('%s is refused past a limit (%#)', async (name, contents, message) => {
  const file = put(path.join(scratch(), name), contents());
  await expect(openCheckpoint(file)).rejects.toThrow(new RegExp(`${name}.*${message.source}`));
});

test('a recipe that is nested without end is refused', async () => {
  const file = put(path.join(scratch(), 'a.quantlens.json'), `{"menu":${nested(1e6)}}`);
  await expect(engine().recipe({ file })).rejects.toThrow(/a.quantlens.json.*nested over/);
});

test('brackets in strings are no nesting', () => {
  fc.assert(
    fc.property(
      fc.string({ unit: fc.constantFrom(...'[{"\\'), minLength: 300 }),
      (text) => !isTooDeep(JSON.stringify([text, text])),
    ),
  );
});

test.skipIf(process.platform === 'win32')(
  "an index cannot leave its folder by a link, but for the Hub's cache",
  async () => {
    const linkedTo = (target) => {
      const folder = scratch();
      symlinkSync(
        saveTensors(path.join(scratch(), target), { a: f32([1], [1]) }),
        path.join(folder, 'a.safetensors'),
      );
      return openCheckpoint(
        put(path.join(folder, 'model.safetensors.index.json'), { weight_map: { a: 'a.safetensors' } }),
      );
    };
    await expect(linkedTo('private.safetensors')).rejects.toThrow(
      /a link to .*private.safetensors, outside the model's folder/,
    );
    expect((await linkedTo('models--a--b/blobs/0123')).weights).toHaveLength(1);
  },
);

test('a GGUF is read past 4 GiB, behind 8 MB of metadata', async () => {
  const tensor = (name, length, offset) => [texts([name]), u32(1), u64(length), u32(0), u64(offset)];
  const header = gguf(
    2,
    1,
    texts(['note']),
    u32(8),
    texts(['x'.repeat(8e6)]),
    ...tensor('large', 5 * 2 ** 28, 0),
    ...tensor('far', 2, 5 * 2 ** 30),
  );
  const file = put(path.join(scratch(), 'a.gguf'), header);
  truncateSync(file, 32 * Math.ceil(header.length / 32) + 5 * 2 ** 30);
  appendFileSync(file, bytesOf(Float32Array.of(1.5, -2)));
  expect([...(await valuesIn(file, 'far'))]).toEqual([1.5, -2]);
});

test.each([
  ['llama', 'head_dim', 2 ** 30],
  ['phi3', 'partial_rotary_factor', 1e9],
])('a %s whose %s would fill the memory with frequencies is refused', async (model, key, value) => {
  const folder = altered(fixture(`models/${model}`), {
    config: (own) => ({ ...own, rope_parameters: null, rope_scaling: null, [key]: value }),
  });
  await expect(
    engine().compare({ reference: folder, candidates: [{ format: 'int8' }], text: {} }),
  ).rejects.toThrow(`"${key}" is ${value}`);
});
