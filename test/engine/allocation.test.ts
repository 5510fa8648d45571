import { statSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, onTestFinished, test } from 'vitest';

import { OUTLIER_BITS } from '../../src/formats/format';
import { sum } from '../../src/methods/allocation/allocator';
import { ascending } from '../../src/tensor/algebra';
import { useDevice } from '../../src/tensor/device';
import { Tensor } from '../../src/tensor/tensor';
import { f32, frame, loadHeader, put, saveTensors } from '../support/files.mjs';
import { cli, engine, expectClose, memoized, scratch, shareCache } from '../support/harness';
import { expectRatio } from '../support/methods';
import { SAMPLE, valuesIn } from '../support/running';
import { normals } from '../support/synthetic.mjs';

const calibration = { sequences: 4, length: 128 };
const text = { sequences: 2, length: 128 };
const [Q, DOWN] = ['model.layers.0.self_attn.q_proj.weight', 'model.layers.2.mlp.down_proj.weight'];

const made = (request, name = 'out') =>
  engine().quantize({ path: SAMPLE, out: path.join(scratch(), name), calibration, ...request });
const scoreOf = async (candidate) =>
  (await engine().compare({ reference: SAMPLE, candidates: [candidate], text })).candidates[0];

const plainKl = memoized(async (format) => (await scoreOf({ format })).kl);

/** For a slow method, where its quality is not the point. */
const FIRST_ATTENTION_ONLY = ['mlp', ...[1, 2, 3, 4, 5].map((layer) => `layers.${layer}.`)].map(
  (pattern) => ({ pattern, format: 'keep' }),
);

shareCache();

describe('budgets', () => {
  test.each([
    [{ method: 'optimal-formats' }, 3.3, 1],
    [{ method: 'optimal-formats', allocator: { rule: 'closed' } }, 3.3, 1],
    [{ format: 'student4' }, 3.9, 1],
    [{ method: 'deltaloss' }, 3.9, 1],
    [{ method: 'slim-llm', scales: 'minmax' }, 3.6, 1],
    [{ method: 'cmpq' }, 4.5, 1],
    [{ method: 'shmq' }, 5.6, 1],
    [{ method: 'mixllm' }, 4.9, 1],
    // Six blocks allow steps of a sixth of a bit only.
    [{ method: 'coopq' }, 3.9, 4],
  ])(
    '%o comes within %f bits, as stored, and within the same size in bytes',
    async (recipe, bits, percent) => {
      const before = Tensor.live;
      const result = await made({ ...recipe, bits });
      expect(Tensor.live).toBe(before);
      const reopened = await scoreOf({ path: result.out });
      expect([reopened.bitsPerWeight, reopened.bytes]).toEqual([result.bitsPerWeight, result.bytes]);
      expectRatio(reopened.relativeError, result.relativeError, 1e-5);
      const size = result.bytes - 4000;
      const { size: written } = statSync(
        path.join((await made({ ...recipe, size })).out, 'model.safetensors'),
      );
      for (const share of [result.bitsPerWeight / bits, written / size])
        expect([share <= 1, share > 1 - percent / 100], `${share}`).toEqual([true, true]);
    },
  );

  test('a GGUF meets a size with the types that llama.cpp has, and beats the mix of that size', async () => {
    const mix = await made({ format: 'q4_0' }, 'mix.gguf');
    const { out, tensors } = await made({ size: mix.bytes }, 'ours.gguf');
    expect(statSync(out).size).toBeLessThanOrEqual(mix.bytes);
    expect(new Set(tensors.map(({ format }) => format)).size).toBeGreaterThan(3);
    expect((await scoreOf({ path: out })).kl).toBeLessThan((await scoreOf({ path: mix.out })).kl);
  });

  test('a file that cannot be run gives its bits to the tensors that err most', async () => {
    const tensors = {
      loud: f32(
        [64, 64],
        normals(4096).map((z) => 4 * z),
      ),
      quiet: f32([64, 64], normals(4096, 2)),
    };
    const result = await made({
      path: saveTensors(path.join(scratch(), 'x.safetensors'), tensors),
      format: 'int4',
      bits: 4.25,
      calibration: undefined,
    });
    expect(result.tensors.map(({ format }) => format)).toEqual(['int5:block=64', 'int3:block=64']);
    expect(result.problems).toMatchObject([
      { message: expect.stringContaining('for the least squared error') },
    ]);
  });

  test('SliM-LLM at two bits has groups of one', async () => {
    const { out, tensors } = await made({
      method: 'slim-llm',
      format: 'uint2:block=16',
      bits: 2.8,
      overrides: FIRST_ATTENTION_ONLY,
    });
    expect(tensors.find(({ name }) => name === Q).format).toMatch(/^int1:block=16/);
    expect((await scoreOf({ path: out })).relativeError).toBeLessThan(0.8);
  });

  test('an impossible one is refused with the smallest possible, which then works', async () => {
    const { status, stderr } = cli('quantize', SAMPLE, '--bits', '1', '--out', path.join(scratch(), 'out'));
    const [, smallest] = /the smallest possible is ([\d.]+) bits per weight/.exec(stderr);
    expect([status, Number(smallest)]).toEqual([1, expect.closeTo(2.28, 1)]);
    expect((await made({ bits: Number(smallest) })).bitsPerWeight).toBeLessThanOrEqual(Number(smallest));
  });

  test.each([
    [{ method: 'mixllm', format: 'q4_0', out: 'x.gguf' }, /GGUF holds one type for each tensor/],
    [{ bits: 4, size: '1MB' }, /Give one of the two/],
    [{ format: 'nf4', bits: 4 }, /the smallest possible is 4.25 bits/],
    [{ format: 'nf4', method: 'deltaloss' }, /chooses among two or more formats/],
    [{ size: 'large' }, /"large" is not a size/],
  ])('%o is refused', async ({ out, ...request }, message) => {
    await expect(made(request, out)).rejects.toThrow(message);
  });
});

test.each([
  ['optimal-formats', 'nf4', { bits: 4.25 }],
  ['deltaloss', 'uint4'],
  ['coopq', 'uint3'],
  ...['zd', 'lim', 'llm-mq', 'activation'].map((score) => ['coopq', 'uint3', { allocator: { score } }]),
  ['slim-llm', 'uint3'],
  ['cmpq', 'uint3'],
  ['shmq', 'int4:block=32'],
  ['mixllm', 'uint4'],
])('%s beats rounding to %s (%o)', async (method, format, more) => {
  expect((await scoreOf({ method, calibration, ...more })).kl).toBeLessThan(await plainKl(format));
});

describe('formats with a codebook, outliers or words', () => {
  test.each([
    'grid2.5',
    'grid5:block=row,scale=bf16',
    'kmeans3',
    'student4:scaling=rms,block=tensor,outliers=0.002',
    'colmeans2:outliers=0.01',
    'int1',
  ])('%s is stored as it was rounded, on either device', async (format) => {
    const { out } = await made({ format, overrides: FIRST_ATTENTION_ONLY });
    const layerOf = async (subject, layer, settings) =>
      (
        await engine(settings).tile({
          subject,
          tensor: Q,
          layer,
          region: { row: 0, column: 0, rows: 128, columns: 128 },
          cell: { rows: 1, columns: 1 },
        })
      ).values;
    const stored = await layerOf({ path: out }, 'weights');
    expect(stored).toEqual(await layerOf({ path: SAMPLE, format }, 'weights'));
    const { bitsPerWeight } = (await engine().inspect({ path: out })).tensors.find(({ name }) => name === Q);
    expectRatio(sum([...(await layerOf({ path: out }, 'bits'))]) / 128 ** 2, bitsPerWeight, 0.015);
    onTestFinished(() => useDevice({ device: 'cpu' }));
    if (!process.env.QUANTLENS_SKIP_GPU)
      expectClose(await layerOf({ path: out }, 'weights', { device: 'gpu' }), stored, 1e-6);
  });

  test('the grid keeps to its size under GPTQ and a rotation, and gains by them', async () => {
    const [plain, better] = [
      await made({ format: 'grid3' }),
      await made({ format: 'grid3', method: 'gptq', transforms: ['rotation'] }),
    ];
    expect(better.bitsPerWeight).toBe(plain.bitsPerWeight);
    expect((await scoreOf({ path: better.out })).kl).toBeLessThan(
      0.6 * (await scoreOf({ path: plain.out })).kl,
    );
  });

  test.each([
    [{ format: 'grid3' }, Q, 'Huffman words'],
    [{ method: 'cmpq' }, `${Q}.order`, 'indices of its columns'],
  ])('with %o, damage to %s is reported', async (recipe, name, what) => {
    const file = path.join(
      (await made({ ...recipe, overrides: FIRST_ATTENTION_ONLY })).out,
      'model.safetensors',
    );
    const { metadata, entries, data } = loadHeader(file);
    put(file, frame({ __metadata__: metadata, ...entries }, data.fill(0xff, ...entries[name].data_offsets)));
    await expect(valuesIn(file, Q)).rejects.toThrow(`${Q} has damaged ${what}`);
  });
});

test('training on KL through the rounding lowers it on other text', async () => {
  const before = Tensor.live;
  const { out } = await made({
    format: 'student2',
    tuning: { name: 'qat', steps: 24, batch: 2 },
    calibration: { sequences: 16, length: 64 },
  });
  expect(Tensor.live).toBe(before);
  expect((await scoreOf({ path: out })).kl).toBeLessThan(0.8 * (await scoreOf({ format: 'student2' })).kl);
});

test('under noise, Fisher predicts the KL of each block to within a factor of two', async () => {
  const { suspects } = await engine().blame({
    path: SAMPLE,
    noise: 0.1,
    measure: 'block',
    calibration,
    text,
  });
  for (const { kl, predictedKl } of suspects) expect(Math.abs(Math.log2(kl / predictedKl))).toBeLessThan(1);
});

test.each(['mixllm', 'shmq', 'cmpq'])(
  'the saliency that %s went by is largest where it spent its bits',
  async (method) => {
    const { out } = await made({ method, set: method === 'cmpq' ? ['lean=0.3'] : [] });
    const { study } = await engine().saliency({ path: SAMPLE, metric: method, candidate: { path: out } });
    const subject = { path: out, original: SAMPLE, saliency: { metric: method, study } };
    const region = {
      row: 0,
      column: 0,
      ...(method === 'mixllm' ? { rows: 128, columns: 1 } : { rows: 1, columns: 256 }),
    };
    const layerOf = async (layer) => [
      ...(await engine().tile({ subject, tensor: DOWN, layer, region, cell: { rows: 1, columns: 1 } }))
        .values,
    ];
    const [bits, saliency] = [await layerOf('bits'), await layerOf('saliency')];
    const bySaliency = [...ascending(saliency)]
      .map((index) => bits[index])
      .filter((own) => own < OUTLIER_BITS);
    expect([new Set(bySaliency).size > 1, bySaliency]).toEqual([true, bySaliency.toSorted((a, b) => a - b)]);
  },
);

test('the explorer needs no model', () => {
  const [nf4, grid] = cli('explore', 'nf4', 'grid4.25', '--distribution', 'normal', '--json').json;
  expect([nf4.relativeError, nf4.codepoints.length, grid.bitsPerWeight, grid.widths.length]).toEqual([
    expect.closeTo(0.092, 2),
    16,
    expect.closeTo(4.25, 2),
    7,
  ]);
  expect(grid.relativeError).toBeLessThan(0.75 * nf4.relativeError);
});
