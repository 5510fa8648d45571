import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { readContainer } from '../../src/checkpoint/containers';
import { fixture, put } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { altered, SAMPLE } from '../support/running';

const K = 'model.layers.0.self_attn.k_proj';

const problemsOf = async (checkpoint) => (await engine().check({ path: checkpoint })).problems;

const edited = (layout, edit) =>
  altered(fixture('layouts', layout), { tensors: (tensors) => (edit(tensors), tensors) });

test.each(readdirSync(fixture('layouts')))('%s, as its tool wrote it, has no error', async (layout) => {
  expect(
    (await problemsOf(fixture('layouts', layout))).filter(({ severity }) => severity === 'error'),
  ).toEqual([]);
});

test.each([
  ['gptq-v2', 'gptq'],
  ['gptq-actorder', 'gptq_v2'],
])('%s labelled %s has its zero points off by one', async (layout, label) => {
  const config = (own) => ({
    ...own,
    quantization_config: { ...own.quantization_config, checkpoint_format: label },
  });
  expect(await problemsOf(altered(fixture('layouts', layout), { config }))).toContainEqual(
    expect.objectContaining({
      severity: 'error',
      tensor: `${K}.weight`,
      message: expect.stringContaining('off by one'),
    }),
  );
});

test('unequal global scales in a fused set', async () => {
  const folder = edited(
    'ct-nvfp4',
    (tensors) => (tensors['model.layers.0.self_attn.v_proj.weight_global_scale'].data[0] *= 2),
  );
  expect(await problemsOf(folder)).toMatchObject([
    { tensor: 'model.layers.0.self_attn.v_proj.weight', message: expect.stringContaining('fuse') },
  ]);
});

test.each([
  ['dead', 0x88888888],
  ['saturated', 0xf0f0f0f0],
])('a %s block is located', async (what, word) => {
  const folder = edited('ct-w4a16', (tensors) =>
    tensors[`${K}.weight_packed`].data.fill(word, 16 * 7, 16 * 8),
  );
  expect(await problemsOf(folder)).toMatchObject([
    { tensor: `${K}.weight`, at: { row: 7, column: 0 }, message: expect.stringContaining(`1 ${what} block`) },
  ]);
});

test('an infinite scale in a GGUF is located', async () => {
  const source = fixture('gguf/types/types.gguf');
  const bytes = readFileSync(source);
  const { offset } = (await readContainer(source, bytes.length)).entries.find(({ name }) => name === 'Q8_0');
  bytes.writeUInt16LE(0x7c00, offset + 34 * (16 + 2));
  const errors = (await problemsOf(put(path.join(scratch(), 'x.gguf'), bytes))).filter(
    ({ severity }) => severity === 'error',
  );
  expect(errors).toMatchObject([{ tensor: 'Q8_0', at: { row: 1, column: 64 } }]);
});

test('a GGUF whose tensors fell back does not deserve its name', async () => {
  const out = path.join(scratch(), 'x.gguf');
  await engine().quantize({ path: SAMPLE, out, format: 'q4_k_m' });
  expect(await problemsOf(out)).toMatchObject([
    { message: expect.stringMatching(/labelled Q4_K_M, but 7\d\.\d+% .* fell back/) },
  ]);
});

test.each([
  [
    { intermediate_size: 300 },
    'error',
    /gate_proj.weight is 256 × 128, where config.json calls for 300 × 128/,
  ],
  [{ num_hidden_layers: 5 }, 'warning', /has only 5 layers/],
])('a config with %o disagrees with the tensors', async (change, severity, message) => {
  expect(await problemsOf(altered(SAMPLE, { config: (config) => ({ ...config, ...change }) }))).toMatchObject(
    [{ severity, message: expect.stringMatching(message) }],
  );
});
