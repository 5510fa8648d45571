import { existsSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import path from 'node:path';

import { afterEach, describe, expect, test } from 'vitest';

import { Tensor } from '../../src/tensor/tensor';
import { bf16, f32, fixture, loadTensors, put, readJson, saveTensors, valuesOf } from '../support/files.mjs';
import { engine, onEachDevice, scratch } from '../support/harness';
import { normals, saveLlama } from '../support/synthetic.mjs';

const ORIGINAL = fixture('layouts/original');
const Q = 'model.layers.0.self_attn.q_proj.weight';
const weightsIn = (folder) => loadTensors(path.join(folder, 'model.safetensors'));
const freshOut = () => path.join(scratch(), 'out');

afterEach(() => expect(Tensor.live, 'tensors left unfreed').toBe(0));

function errorBetween(before, after, names) {
  let [error, total] = [0, 0];
  for (const name of names) {
    const changed = valuesOf(after[name]);
    valuesOf(before[name]).forEach((value, i) => {
      error += (changed[i] - value) ** 2;
      total += value ** 2;
    });
  }
  return Math.sqrt(error / total);
}

onEachDevice('a round trip', (device) => {
  test.each([
    ['uint4:block=64', 'compressed-tensors', 0.2],
    ['int8', 'compressed-tensors', 0.03],
    ['fp8:block=tensor', 'compressed-tensors', 0.04],
    ['nvfp4', 'compressed-tensors', 0.12],
    ['mxfp4', 'compressed-tensors', 0.2],
    ['nf4', 'quantlens', 0.2],
    ['int6:block=32x32,scaling=signmax', 'quantlens', 0.2],
  ])('through %s reports what is on disk', async (format, layout, ceiling) => {
    const { quantize, dequantize, inspect, compare } = engine({ device });
    const [out, dense] = [freshOut(), freshOut()];
    const result = await quantize({ path: ORIGINAL, format, out });
    await dequantize({ path: out, out: dense, dtype: 'f32' });

    const quantized = result.tensors.filter((tensor) => tensor.quantized);
    const stored = Object.entries(weightsIn(out)).filter(([name]) => name.includes('_proj'));
    const parameters = quantized.reduce((sum, { shape }) => sum + shape[0] * shape[1], 0);
    expect([result.layout, quantized.length]).toEqual([layout, 7]);
    expect(result.bytes).toBe(statSync(path.join(out, 'model.safetensors')).size);
    expect(result.bitsPerWeight).toBe(
      (8 * stored.reduce((sum, [, { data }]) => sum + data.byteLength, 0)) / parameters,
    );

    const error = errorBetween(
      weightsIn(ORIGINAL),
      weightsIn(dense),
      quantized.map(({ name }) => name),
    );
    expect(error).toBeLessThan(ceiling);
    expect(result.relativeError).toBeCloseTo(error, 6);

    const [before, after] = [await inspect({ path: ORIGINAL }), await inspect({ path: out })];
    expect(after).toMatchObject({
      parameters: before.parameters,
      bytes: result.bytes,
      original: ORIGINAL,
      problems: [],
    });
    const { candidates } = await compare({
      reference: ORIGINAL,
      candidates: [{ format }, { path: out }, { path: dense }],
    });
    expect(candidates.map(({ bitsPerWeight }) => bitsPerWeight)).toEqual([
      result.bitsPerWeight,
      result.bitsPerWeight,
      32,
    ]);
    for (const { relativeError } of candidates) expect(relativeError).toBeCloseTo(error, 6);
  });
});

describe('what is written', () => {
  test('other tensors, the config and the tokenizer are carried over', async () => {
    const [out, dense] = [freshOut(), freshOut()];
    await engine().quantize({ path: ORIGINAL, format: 'int4', out });
    for (const name of ['lm_head.weight', 'model.embed_tokens.weight', 'model.norm.weight'])
      expect(weightsIn(out)[name]).toEqual(weightsIn(ORIGINAL)[name]);
    for (const name of ['tokenizer.json', 'tokenizer_config.json', 'generation_config.json']) {
      expect(readFileSync(path.join(out, name))).toEqual(readFileSync(path.join(ORIGINAL, name)));
    }
    expect(readJson(path.join(out, 'quantlens-record.json'))).toMatchObject({
      version: 1,
      recipe: { format: 'int4', method: 'rtn' },
    });

    await engine().dequantize({ path: out, out: dense, dtype: 'bf16' });
    expect(readJson(path.join(dense, 'config.json'))).toEqual(readJson(path.join(ORIGINAL, 'config.json')));
    expect(readdirSync(dense).sort()).toEqual(readdirSync(ORIGINAL).sort());
  });

  test('q, k and v share one global scale, even across shards', async () => {
    const folder = scratch();
    const matrix = (peak) => f32([1, 16], [peak, ...Array(15).fill(0.5)]);
    const name = (projection) => `model.layers.0.self_attn.${projection}_proj.weight`;
    saveTensors(path.join(folder, 'm-1-of-2.safetensors'), {
      [name('q')]: matrix(1),
      [name('o')]: matrix(8),
    });
    saveTensors(path.join(folder, 'm-2-of-2.safetensors'), {
      [name('k')]: matrix(2),
      [name('v')]: matrix(4),
    });
    put(path.join(folder, 'config.json'), { model_type: 'llama' });
    const { out } = await engine().quantize({ path: folder, format: 'nvfp4', out: freshOut() });
    expect(
      [...'qkvo'].map((projection) => weightsIn(out)[`${name(projection)}_global_scale`].data[0]),
    ).toEqual([672, 672, 672, 336]);
  });

  test.each(readdirSync(fixture('models')))(
    "%s: the decoder's linear layers are taken, and come back in their own shapes",
    async (model) => {
      const source = fixture('models', model);
      const [out, dense] = [freshOut(), freshOut()];
      const { tensors, layout } = await engine().quantize({ path: source, format: 'int8', out });
      await engine().dequantize({ path: out, out: dense, dtype: 'f32' });

      const [before, after] = [weightsIn(source), weightsIn(dense)];
      const linears = Object.keys(before).filter(
        (name) =>
          before[name].shape.length === 2 &&
          /\.\d+\./.test(name) &&
          !/(mlp\.gate|expert_gate|in_proj_[ab])\.weight$/.test(name),
      );
      expect(
        tensors
          .filter(({ quantized }) => quantized)
          .map(({ name }) => name)
          .sort(),
      ).toEqual(linears.sort());
      expect(layout).toBe(model === 'gpt2' ? 'quantlens' : 'compressed-tensors');
      for (const name in before) expect(after[name].shape, name).toEqual(before[name].shape);
      expect(errorBetween(before, after, Object.keys(before))).toBeLessThan(0.01);
    },
  );

  test('in a file of no known architecture, every matrix of floats is taken', async () => {
    const others = {
      bias: f32([2], [1, 2]),
      ids: { dtype: 'I32', shape: [1, 2], data: Int32Array.of(2 ** 30 + 1, 2) },
      none: f32([0, 4], []),
      cube: f32([1, 1, 1], [5]),
    };
    const file = saveTensors(path.join(scratch(), 'x.safetensors'), {
      'odd <name>': f32([3, 64], normals(192)),
      ...others,
    });
    const { out, tensors } = await engine().quantize({ path: file, format: 'uint4', out: freshOut() });
    expect(tensors.filter(({ quantized }) => quantized).map(({ name }) => name)).toEqual(['odd <name>']);
    const dense = await engine().dequantize({ path: out, out: freshOut(), dtype: 'f32' });
    expect(weightsIn(dense.out)).toMatchObject({ ...others, 'odd <name>': { shape: [3, 64] } });
  });

  test('a quantized model can be quantized again, with a warning', async () => {
    const { problems, relativeError } = await engine().quantize({
      path: fixture('layouts/ct-nvfp4'),
      format: 'int8',
      out: freshOut(),
    });
    expect([problems[0].message, relativeError < 0.03]).toEqual([
      expect.stringContaining('quantized already'),
      true,
    ]);
  });
});

describe('what is refused, with nothing left behind', () => {
  async function expectRefusal(request, message, settings) {
    const parent = scratch();
    await expect(
      engine(settings).quantize({ format: 'int4', out: path.join(parent, 'new/out'), ...request }),
    ).rejects.toThrow(message);
    expect(readdirSync(parent)).toEqual([]);
  }

  test('NaN and Inf, which check counts and locates', async () => {
    const values = normals(128 * 128);
    [values[130], values[700]] = [NaN, Infinity];
    const model = saveLlama(scratch(), {}, (tensors) => (tensors[Q] = f32([128, 128], values)));
    const where = /q_proj\.weight in .* holds 1 NaN and 1 Inf value, the first at row 1, column 2/;
    await expectRefusal({ path: model }, where);
    expect((await engine().inspect({ path: model })).problems).toEqual([]);
    expect((await engine().check({ path: model })).problems).toEqual([
      { severity: 'error', tensor: Q, at: { row: 1, column: 2 }, message: expect.stringMatching(where) },
    ]);
  });

  test('a block that does not divide the width, unless told to skip', async () => {
    const model = saveLlama(scratch(), { width: 96, hidden: 128, kv: 32 });
    await expectRefusal(
      { path: model, format: 'int4:block=128' },
      /does not divide the width of 12 tensors.*Use int4:block=32.*--skip-unfit/,
    );
    const { out, tensors } = await engine().quantize({
      path: model,
      format: 'int4:block=128',
      skipUnfit: true,
      out: freshOut(),
    });
    expect(tensors.filter(({ kept }) => kept?.includes('does not divide'))).toHaveLength(12);
    expect(readJson(path.join(out, 'config.json')).quantization_config.ignore).toContain(
      'model.layers.1.mlp.up_proj',
    );
  });

  test('a job beyond the memory budget', () =>
    expectRefusal({ path: ORIGINAL }, /needs about .* the limit is 1\.00 MB/, { memoryBytes: 1e6 }));

  test('a cancelled job', async () => {
    const [parent, controller] = [scratch(), new AbortController()];
    const job = engine().quantize(
      { path: ORIGINAL, format: 'int4', out: path.join(parent, 'out') },
      { signal: controller.signal, update: () => controller.abort() },
    );
    await expect(job).rejects.toMatchObject({ name: 'AbortError' });
    expect(readdirSync(parent)).toEqual([]);
  });

  test('a weight that F16 cannot hold', async () => {
    const file = saveTensors(path.join(scratch(), 'x.safetensors'), { w: bf16([1, 2], [1, 1e6]) });
    await expect(engine().dequantize({ path: file, out: freshOut(), dtype: 'f16' })).rejects.toThrow(
      'which F16 cannot hold',
    );
  });

  test('checkpoints of different models in a comparison', async () => {
    const request = { reference: ORIGINAL, candidates: [{ path: saveLlama(scratch(), { hidden: 128 }) }] };
    await expect(engine().compare(request)).rejects.toThrow(
      /down_proj\.weight is 128 × 256 in .* and 128 × 128 in/,
    );
  });
});

describe('the destination', () => {
  test('is replaced only on request, and then only its model', async () => {
    const out = scratch();
    const [notes, stale] = ['notes.txt', 'model-00001-of-00002.safetensors'].map((name) =>
      put(path.join(out, name), 'mine'),
    );
    await expect(engine().quantize({ path: ORIGINAL, format: 'int4', out })).rejects.toThrow(
      'already exists',
    );
    expect(readdirSync(out)).toHaveLength(2);
    await engine().quantize({ path: ORIGINAL, format: 'int4', out, force: true });
    expect([
      readFileSync(notes, 'utf8'),
      existsSync(stale),
      (await engine().check({ path: out })).problems,
    ]).toEqual(['mine', false, []]);
  });

  test('is never the source, by any name', async () => {
    const parent = scratch();
    const model = saveLlama(path.join(parent, 'model'));
    const link = path.join(scratch(), 'link');
    symlinkSync(model, link);
    for (const out of [model, parent, link, path.join(model, 'model.safetensors')]) {
      await expect(engine().quantize({ path: model, format: 'int4', out, force: true })).rejects.toThrow(
        'never written to',
      );
    }
    expect(readdirSync(model).sort()).toEqual(['config.json', 'model.safetensors']);
  });

  test('goes to one of two jobs that aim at it', async () => {
    const out = freshOut();
    const outcomes = await Promise.allSettled(
      ['int4', 'fp8'].map((format) => engine().quantize({ path: ORIGINAL, format, out })),
    );
    const winners = outcomes.filter(({ status }) => status === 'fulfilled');
    expect(winners).toHaveLength(1);
    expect(await engine().check({ path: out })).toMatchObject({
      bytes: winners[0].value.bytes,
      problems: [],
    });
    expect(readdirSync(path.dirname(out))).toEqual(['out']);
  });
});
