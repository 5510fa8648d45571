/** Releases that come quantized, weights in pieces, rare experts, and families that Quantlens does not know. */

import path from 'node:path';

import { range } from 'd3';
import { afterEach, describe, expect, test } from 'vitest';

import { architectureOf } from '../../src/loading/model';
import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { loadLayer } from '../../src/model/stream';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { fixture, loadTensors } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { altered, logitsOf, referenceOf, valuesIn, withSampleTokenizer } from '../support/running';
import { normals } from '../support/synthetic.mjs';

const outFor = (name = 'out') => path.join(scratch(), name);
const weightsIn = (folder) => loadTensors(path.join(folder, 'model.safetensors'));

afterEach(() => expect(Tensor.live, 'tensors left unfreed').toBe(0));

describe.each(['gpt_oss-mxfp4', 'deepseek_v3-fp8'])('%s', (name) => {
  test('runs as transformers decodes it, and so does its copy in floats', async () => {
    const { answers, sequences, folder } = referenceOf(name, 'releases');
    const { out } = await engine().dequantize({ path: folder, out: outFor(), dtype: 'f32' });
    for (const checkpoint of [folder, out])
      expectClose(await logitsOf(checkpoint, sequences), answers.logits.data, 1e-4);
    const shapesIn = (own) =>
      Object.fromEntries(Object.entries(weightsIn(own)).map(([key, { shape }]) => [key, shape]));
    expect(shapesIn(out)).toEqual(shapesIn(fixture('families', name.split('-')[0])));
  });

  test('is a source for auto', async () => {
    const { folder, file } = referenceOf(name, 'releases');
    const { out } = await engine().quantize({
      path: folder,
      out: outFor(),
      method: 'auto',
      format: 'int8',
      calibration: { file },
    });
    const { candidates } = await engine().compare({
      reference: folder,
      candidates: [{ path: out }],
      text: { file },
    });
    expect(candidates[0].kl).toBeLessThan(0.02);
  });
});

test('block FP8 gives the same values for any band of its rows', async () => {
  const { byName } = await openModel(fixture('releases/deepseek_v3-fp8'));
  const weight = byName.get('model.layers.0.self_attn.q_b_proj.weight');
  using whole = await weight.load();
  for (const rows of [
    { start: 0, end: 80 },
    { start: 5, end: 33 },
    { start: 70, end: 80 },
  ]) {
    using band = await weight.values.read(rows);
    expect(band.toArray()).toEqual(scoped(() => whole.decode(rows).toArray()));
  }
});

test.each([
  { format: 'q4_0' },
  { format: 'bf16' },
  { method: 'auto', calibration: { sequences: 2, length: 32 } },
])("gpt-oss's MXFP4 experts pass to a GGUF unchanged under %j", async (recipe) => {
  const source = withSampleTokenizer(fixture('releases/gpt_oss-mxfp4'));
  const { out, tensors } = await engine().quantize({ path: source, out: outFor('model.gguf'), ...recipe });
  const stacked = tensors.filter(({ name }) => /_exps\.weight/.test(name));
  expect(stacked.map(({ format }) => format)).toEqual(Array(2 * 4 * 3).fill('mxfp4'));
  for (const part of ['gate', 'up', 'down']) {
    const name = `model.layers.1.mlp.experts.2.${part}_proj.weight`;
    expect(await valuesIn(out, name)).toEqual(await valuesIn(source, name));
  }
});

test.each(['deepseek_v3', 'qwen3_next'])(
  '%s: a weight that a GGUF cuts into pieces comes back quantized',
  async (name) => {
    const source = withSampleTokenizer(fixture('families', name));
    const { out } = await engine().quantize({ path: source, out: outFor('model.gguf'), format: 'q8_0' });
    const { tensors } = await engine().inspect({ path: out });
    expect(
      tensors.filter((own) => /blk\.0\.attn_(k_b|v_b|qkv|gate)/.test(own.name)).map(({ format }) => format),
    ).toEqual(['q8_0', 'q8_0']);
    const weight = `model.layers.0.${name === 'qwen3_next' ? 'linear_attn.in_proj_qkvz' : 'self_attn.kv_b_proj'}.weight`;
    expectClose(await valuesIn(out, weight), await valuesIn(source, weight), 0.015);
  },
);

test('GLM keeps the draft layer that follows its last', async () => {
  const name = 'glm4_moe';
  const source = withSampleTokenizer(fixture('families', name));
  const { out } = await engine().quantize({ path: source, out: outFor('model.gguf'), format: 'q8_0' });
  const { metadata, tensors } = await engine().inspect({ path: out });
  expect(metadata).toContainEqual({ key: 'glm4moe.nextn_predict_layers', value: '1' });
  expect(tensors.map((own) => own.name)).toEqual(
    expect.arrayContaining(['blk.2.nextn.eh_proj.weight', 'blk.2.ffn_up_exps.weight']),
  );
});

test('a rare expert is also shown the tokens that came nearest to choosing it', async () => {
  const network = runnable(await openModel(fixture('families/mixtral')));
  const [layer] = architectureOf(network.model).layers;
  using segment = await loadLayer(network, layer);
  const inputs = normals(40 * 32, 3);
  const router = await valuesIn(fixture('families/mixtral'), 'model.layers.0.block_sparse_moe.gate.weight');
  const scoresOf = (token) =>
    range(4).map((expert) =>
      range(32).reduce((sum, i) => sum + inputs[32 * token + i] * router[32 * expert + i], 0),
    );
  const shortfall = (token, expert) => scoresOf(token).sort((a, b) => b - a)[1] - scoresOf(token)[expert];
  const shown = (least) =>
    scoped(() =>
      layer.branches[1].mixer.experts.tokensFor(
        segment.decoder(),
        Tensor.of(inputs, { rows: 40, columns: 32 }),
        least,
      ),
    );
  for (const least of [0, 22]) {
    const expected = range(4).map((expert) => {
      const nearestFirst = range(40).sort((a, b) => shortfall(a, expert) - shortfall(b, expert));
      return nearestFirst
        .filter((token, rank) => rank < least || shortfall(token, expert) <= 0)
        .sort((a, b) => a - b);
    });
    expect(shown(least).map((tokens) => [...tokens])).toEqual(expected);
  }
  expect(shown(22)).not.toEqual(shown(0));
});

test.each(['qwen3_vl_moe', 'gemma4-moe', 'nemotron_h', 'deepseek_v3', 'lfm2'])(
  'an unknown family that is laid out as %s opens, maps and rounds whole, and says what it cannot do',
  async (name) => {
    const folder = altered(fixture('families', name), {
      config: (config) => ({ ...config, model_type: 'next_year' }),
    });
    const { layout, tensors } = await engine().quantize({ path: folder, out: outFor() });
    expect(layout).toBe('compressed-tensors');
    const inLayers = tensors.filter((own) => /layers\.\d/.test(own.name) && own.shape.length > 1);
    const kept = inLayers.filter(({ quantized }) => !quantized).map((own) => own.name);
    expect(kept.filter((own) => !/router|\.gate\.|conv(1d)?\.weight/.test(own))).toEqual([]);
    expect(inLayers.filter(({ quantized, place }) => quantized && !place)).toEqual([]);
    await expect(engine().quantize({ path: folder, out: outFor(), method: 'gptq' })).rejects.toThrow(
      /next_year.*cannot be run/s,
    );
    await expect(engine().quantize({ path: folder, out: outFor('model.gguf') })).rejects.toThrow(
      /next_year.*cannot write GGUF/,
    );
  },
);

test.each(['gpt_oss', 'qwen3_vl_moe'])(
  'a band of a stacked expert of %s is those rows of it',
  async (name) => {
    const { weights } = await openModel(fixture('families', name));
    const { values, shape } = weights.findLast(({ name, stack }) => stack && name.endsWith('up_proj.weight'));
    using whole = await values.read({ start: 0, end: shape.rows });
    using band = await values.read({ start: 5, end: 18 });
    expect(band.toArray()).toEqual(whole.toArray().slice(5 * shape.columns, 18 * shape.columns));
  },
);
