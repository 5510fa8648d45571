import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { f32, fixture, loadTensors, readJson } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { altered, logitsIn, SAMPLE, saveIds } from '../support/running';

const IDS = [Array.from({ length: 48 }, (_, index) => 1 + ((index * 37) % 900))];
const LARGEST_FP8 = 448;
const ATTENTION = 'model.layers.0.self_attn';

async function made(recipe = {}) {
  const out = path.join(scratch(), 'out');
  const calibration = { file: saveIds(IDS) };
  return engine().quantize({
    path: SAMPLE,
    out,
    runtime: 'vllm',
    format: 'int8',
    kv: 'fp8',
    calibration,
    ...recipe,
  });
}

const tensorsIn = (folder) => loadTensors(path.join(folder, 'model.safetensors'));

/** The first layer's, before and after the model's own hook. */
async function cachedIn(folder) {
  const network = runnable(await openModel(folder));
  const seen = {};
  const cached = (x, entry) => {
    const rounded = network.hooks.cached?.(x, entry) ?? x;
    seen[entry.kind] ??= { before: x.toArray(), after: rounded.toArray() };
    return rounded;
  };
  await logitsIn({ ...network, hooks: { ...network.hooks, cached } }, IDS);
  return seen;
}

/** By a search among all its values. */
const E4M3 = Array.from({ length: 127 }, (_, code) =>
  code < 8 ? code / 512 : (8 + (code % 8)) * 2 ** ((code >> 3) - 10),
);
const toE4m3 = (x) =>
  Math.sign(x) *
  E4M3.reduce((best, own) => (Math.abs(own - Math.abs(x)) < Math.abs(best - Math.abs(x)) ? own : best));

describe('calibrated scales for keys and values', () => {
  test('are the peaks that calibration saw, stored as vLLM takes them', async () => {
    const { out, layout } = await made();
    const tensors = tensorsIn(out);
    const { keys, values } = await cachedIn(SAMPLE);
    const peak = ({ before }) => Math.max(...before.map(Math.abs));
    expect(layout).toBe('compressed-tensors');
    expectClose(tensors[`${ATTENTION}.k_scale`].data, [peak(keys) / LARGEST_FP8], 1e-2);
    expectClose(tensors[`${ATTENTION}.v_scale`].data, [peak(values) / LARGEST_FP8], 1e-2);
    expect(Object.keys(tensors).filter((name) => /\.[kv]_scale$/.test(name))).toHaveLength(12);
    expect(readJson(path.join(out, 'config.json')).quantization_config.kv_cache_scheme).toMatchObject({
      type: 'float',
      num_bits: 8,
      strategy: 'tensor',
      symmetric: true,
      dynamic: false,
    });
    expect((await engine().check({ path: out, runtime: 'vllm' })).problems).toEqual([]);
  });

  test('are read back and applied as they are stored, also one for each head', async () => {
    const [headDim, scales] = [32, [0.001, 0.05]];
    const byHead = altered((await made()).out, {
      config: (config) => {
        config.quantization_config.kv_cache_scheme.strategy = 'attn_head';
        return config;
      },
      tensors: (tensors) => ({ ...tensors, [`${ATTENTION}.k_scale`]: f32([2, 1, 1], scales) }),
    });
    const { keys, values } = await cachedIn(byHead);
    const [ofValues] = tensorsIn(byHead)[`${ATTENTION}.v_scale`].data;
    const rounded = (x, scale) => scale * toE4m3(x / scale);
    expectClose(
      keys.after,
      keys.before.map((x, index) => rounded(x, scales[Math.floor(index / headDim) % 2])),
      1e-5,
    );
    expectClose(
      values.after,
      values.before.map((x) => rounded(x, ofValues)),
      1e-5,
    );
  });

  test('follow the scales that a transform folds into the values, and outlast tuning', async () => {
    const { out } = await made({ method: 'awq', format: 'int4', tuning: { name: 'distill', epochs: 1 } });
    const { values } = await cachedIn(out);
    const [scale] = tensorsIn(out)[`${ATTENTION}.v_scale`].data;
    expectClose([LARGEST_FP8 * scale], [Math.max(...values.before.map(Math.abs))], 0.1);
  });

  test('are refused where there is nothing to store them with, or no cache of keys and values', async () => {
    await expect(made({ overrides: [{ pattern: 'layers.3.self_attn', format: 'keep' }] })).rejects.toThrow(
      /layers\.3.* has none/,
    );
    await expect(made({ path: fixture('families', 'deepseek_v3') })).rejects.toThrow(
      /keys and values of its own/,
    );
  });

  test('are not made without a runtime, so that such a recipe keeps its layout', async () => {
    const recipe = { path: SAMPLE, out: path.join(scratch(), 'out'), format: 'int8', kv: 'fp8' };
    expect(await engine().plan(recipe)).toMatchObject({ layout: 'quantlens', calibration: undefined });
  });
});
