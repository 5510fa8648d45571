/**
 * Each mix against the types that llama-quantize gave. With LLAMA_QUANTIZE set to that program, its answers are
 * taken anew and stored.
 */

import { writeFileSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { MIXES } from '../../src/formats/mixes';
import { openModel } from '../../src/loading/open';
import { fixture, readJson } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { summarize, typesByLlamaQuantize, typesByUs, withTokenizer } from '../support/llama-quantize';
import { SAMPLE, withSampleTokenizer } from '../support/running';
import { saveSparseLlama } from '../support/synthetic.mjs';

const { LLAMA_QUANTIZE } = process.env;
const ANSWERS = fixture('gguf/mixes.json');
const IMATRIX = fixture('gguf/llama/imatrix.gguf');

const NAMES = Object.keys(MIXES).filter((name) => name !== 'mxfp4' && name !== 'nvfp4');
const CASES = [
  ...NAMES.map((format) => ({ title: format, recipe: { format } })),
  ...['iq3_xxs', 'iq4_xs', 'q4_0', 'q5_0'].map((format) => ({
    title: `${format} with an imatrix`,
    recipe: { format, calibration: { file: IMATRIX } },
    options: ['--imatrix', IMATRIX],
  })),
  { title: 'pure q4_k', recipe: { format: 'q4_k', pure: true }, options: ['--pure'] },
  {
    title: 'q4_k_m with a list',
    recipe: { format: 'q4_k_m', tensorTypes: fixture('gguf/tensor-types.txt') },
    options: ['--tensor-type-file', fixture('gguf/tensor-types.txt')],
  },
];

const shaped = (sizes) => () =>
  withTokenizer(saveSparseLlama(scratch(), { width: 256, hidden: 256, vocabulary: 1024, ...sizes }));
const stored = (place) => () => withSampleTokenizer(fixture(place));

const MODELS = {
  dense: shaped({ layers: 17, kv: 256, isTied: false }),
  'grouped queries': shaped({ layers: 10, kv: 64 }),
  '70B': shaped({ layers: 80, kv: 32, isTied: false }),
  '65B': shaped({ layers: 80, kv: 256 }),
  '8 experts': shaped({ layers: 10, kv: 128, experts: 8, perToken: 2, isTied: false }),
  '4 experts': shaped({ layers: 9, kv: 128, experts: 4, perToken: 2 }),
  'rows that fall back': () => SAMPLE,
  'shared experts and a draft layer': stored('releases/qwen3_5_moe'),
  'attention in few layers': stored('families/nemotron_h-dense'),
  'embeddings for each layer': stored('families/gemma4-small'),
};

async function takeAnswers(title, source) {
  const out = path.join(scratch(), 'f16.gguf');
  await engine().quantize({ path: source, format: 'f16', out, mmproj: false });
  const answers = CASES.map(({ title, recipe, options }) => [
    title,
    summarize(typesByLlamaQuantize(LLAMA_QUANTIZE, out, recipe.format, options)),
  ]);
  const all = { ...readJson(ANSWERS), [title]: Object.fromEntries(answers) };
  writeFileSync(ANSWERS, `${JSON.stringify(all, null, 2)}\n`);
}

test.each(Object.keys(MODELS))("every mix has llama-quantize's types: %s", async (title) => {
  const source = MODELS[title]();
  if (LLAMA_QUANTIZE) await takeAnswers(title, source);
  const model = await openModel(source);
  const ours = {};
  for (const { title, recipe } of CASES) ours[title] = summarize(await typesByUs(model, recipe));
  expect(ours).toEqual(readJson(ANSWERS)[title]);
});

describe('q4_k is the type alone', () => {
  const layerTypes = async (recipe) => {
    const out = path.join(scratch(), 'x.gguf');
    const { tensors } = await engine().plan({ path: MODELS['grouped queries'](), out, ...recipe });
    const matrices = tensors.filter(({ name, quantized }) => quantized && name.startsWith('blk.'));
    return [...new Set(matrices.map(({ format }) => format))].sort();
  };

  test.each([
    ['in an override', { overrides: [{ pattern: 'blk.', format: 'q4_k' }] }],
    ['on a menu', { menu: ['q4_k'], bits: 8, allocator: 'error' }],
  ])('%s', async (_, recipe) => {
    expect(await layerTypes({ format: 'q4_k' })).toEqual(['q4_k', 'q6_k']);
    expect(await layerTypes({ format: 'q4_k', ...recipe })).toEqual(['q4_k']);
  });
});

test('mxfp4_moe says so if a model has no experts', async () => {
  const out = path.join(scratch(), 'x.gguf');
  const { problems } = await engine().plan({ path: SAMPLE, out, format: 'MXFP4_MOE' });
  expect(problems.map(({ message }) => message).join()).toMatch(/has no experts, so mxfp4_moe/);
});
