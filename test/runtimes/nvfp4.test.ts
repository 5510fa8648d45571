import { statSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { readContainer } from '../../src/checkpoint/containers';
import { fixture } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { widened, withTokenizer } from '../support/llama-quantize';
import { SAMPLE, valuesIn } from '../support/running';
import { saveLlama } from '../support/synthetic.mjs';

const write = (source, request, name = 'x.gguf') =>
  engine().quantize({ path: source, format: 'nvfp4', out: path.join(scratch(), name), ...request });

async function scalesIn({ out }) {
  const { entries } = await readContainer(out, statSync(out).size);
  return Object.fromEntries(
    entries.filter(({ name }) => name.endsWith('.scale')).map(({ name, dimensions }) => [name, dimensions]),
  );
}

test('a GGUF holds the values of the folder, with a scale for each matrix and each expert', async () => {
  const sizes = { layers: 1, width: 64, hidden: 64, kv: 32, vocabulary: 1024, experts: 3, perToken: 1 };
  const source = withTokenizer(saveLlama(scratch(), sizes));
  const request = { scales: 'minmax' };
  const gguf = await write(source, request);
  const folder = await write(source, request, 'folder');
  expect(statSync(gguf.out).size).toBe(gguf.bytes);
  expect(await scalesIn(gguf)).toMatchObject({
    'blk.0.attn_q.scale': [1],
    'blk.0.ffn_down_exps.scale': [3],
  });
  for (const name of ['self_attn.k_proj', 'mlp.experts.2.up_proj', 'mlp.experts.1.down_proj']) {
    const weight = `model.layers.0.${name}.weight`;
    expectClose(await valuesIn(gguf.out, weight), await valuesIn(folder.out, weight), 1e-6);
  }
});

test('the bands of a large weight share one scale', async () => {
  const sizes = { layers: 1, width: 64, hidden: 64, kv: 32, vocabulary: 17_000, isTied: false };
  const result = await write(withTokenizer(saveLlama(scratch(), sizes)), { pure: true });
  expect(await scalesIn(result)).toHaveProperty(['output.scale']);
  const { relativeError } = result.tensors.find(({ name }) => name === 'output.weight');
  expect(relativeError).toBeLessThan(0.11);
});

test('where llama.cpp would ignore a scale there is none, and the plan says so', async () => {
  const result = await write(widened(fixture('models/qwen2')));
  expect(Object.keys(await scalesIn(result)).join()).toMatch(/^(blk\.\d\.attn_\w+\.scale,?)+$/);
  expect(result.problems.map(({ message }) => message).join()).toMatch(
    /qwen2 model, llama.cpp applies no NVFP4 global scale to 6 tensors \(ffn_/,
  );
});

test.each([{ method: 'gptq' }, { menu: ['nvfp4', 'q8_0'], bits: 6 }])(
  '%o keeps the scales, and reads back with the error that it reported',
  async (request) => {
    const result = await write(SAMPLE, { ...request, calibration: { sequences: 1, length: 64 } });
    const layers = result.tensors.filter(({ name, format }) => format === 'nvfp4' && name.startsWith('blk.'));
    expect(layers.length).toBeGreaterThan(10);
    expect(Object.keys(await scalesIn(result))).toHaveLength(layers.length);
    const { candidates } = await engine().compare({ reference: SAMPLE, candidates: [{ path: result.out }] });
    expect(candidates[0].relativeError / result.relativeError).toBeCloseTo(1, 0.7);
  },
);

test('the heatmap shows its scales and codes, which multiply out to its weights', async () => {
  const { tile } = engine();
  const viewed = {
    subject: { path: (await write(SAMPLE)).out },
    tensor: 'blk.0.attn_q.weight',
    region: { row: 0, column: 0, rows: 128, columns: 128 },
    cell: { rows: 1, columns: 1 },
  };
  const [weights, scales, codes] = await Promise.all(
    ['weights', 'scales', 'codes'].map(async (layer) => (await tile({ ...viewed, layer })).values),
  );
  expect(new Set(codes.map(Math.abs))).toEqual(new Set([0, 0.5, 1, 1.5, 2, 3, 4, 6]));
  expectClose(
    codes.map((code, place) => code * scales[place]),
    weights,
    1e-6,
  );
});
