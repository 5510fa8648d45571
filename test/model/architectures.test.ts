/** Against transformers. */

import { readdirSync } from 'node:fs';
import path from 'node:path';

import { afterEach, expect, test } from 'vitest';

import { backpropagate } from '../../src/analysis/backpropagation';
import { lookUp } from '../../src/engine/cache/store';
import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { fastKernel } from '../../src/tensor/precision';
import { Tensor } from '../../src/tensor/tensor';
import { f32, fixture, loadTensors, readJson } from '../support/files.mjs';
import { engine, expectClose, onEachDevice, scratch } from '../support/harness';
import { altered, logitsOf, referenceOf, SAMPLE } from '../support/running';

const MODELS = readdirSync(fixture('models'));
const named = (answers, prefix) =>
  Object.entries(answers).flatMap(([key, value]) =>
    key.startsWith(prefix) ? [[key.slice(prefix.length), value]] : [],
  );

afterEach(() => expect(Tensor.live, 'tensors left unfreed').toBe(0));

async function checkFisher(model, settings, tolerance) {
  const { answers, file, folder } = referenceOf(model);
  const out = path.join(scratch(), 'fisher.safetensors');
  await engine(settings).saliency({ path: folder, labels: 'text', calibration: { file }, out });
  const written = loadTensors(out);
  expect(named(answers, 'fisher.').length).toBeGreaterThan(3);
  for (const [name, { shape, data }] of named(answers, 'fisher.')) {
    expect(written[name].shape, name).toEqual(shape);
    expectClose(written[name].data, data, tolerance);
  }
}

onEachDevice('the decoder', (device) => {
  test.each(MODELS)('%s: logits', async (model) => {
    const { answers, sequences, folder } = referenceOf(model);
    expectClose(await logitsOf(folder, sequences), answers.logits.data, 1e-4);
  });

  test.each(MODELS)('%s: Fisher', (model) => checkFisher(model, { device, precision: 'f32' }, 1e-4));

  test.each(MODELS)('%s: gradients', async (model) => {
    const { answers, file, folder } = referenceOf(model);
    const { study } = await engine({ device, precision: 'f32' }).saliency({
      path: folder,
      metric: 'gradient-error',
      calibration: { file },
    });
    const { cache } = await lookUp(study);
    for (const [name, { data }] of named(answers, 'grad.')) {
      using mean = await cache.load(name);
      using stored = model === 'gpt2' && name.includes('.h.') ? mean.transpose() : mean.share();
      expectClose(
        stored.toArray().map((value) => 46 * value),
        data,
        1e-4,
      );
    }
  });
});

test("the sample's Fisher from fast products is near that from F32", async () => {
  const network = runnable(await openModel(SAMPLE));
  const ids = Uint32Array.from({ length: 256 }, (_, place) => (place * 389) % 1000);
  const totalsAt = async (precision) => {
    const totals = [];
    const deliver = async (_, share) => void totals.push(share.reduce('sum'));
    await backpropagate(network, [ids], {
      quantity: 'fisher',
      labels: 'text',
      seed: 0,
      memoryBytes: 1e9,
      precision,
      deliver,
    });
    return totals;
  };
  const exact = await totalsAt('f32');
  const ratios = (await totalsAt('fast')).map((total, index) => total / exact[index]);
  expectClose(
    ratios,
    ratios.map(() => 1),
    /-b?f16$/.test(fastKernel()) ? 0.1 : 1e-2,
  );
});

const variants = loadTensors(fixture('variants.safetensors'));

test.each(readJson(fixture('variants.json')))(
  'the config of $name',
  async ({ name, base, drop, changes }) => {
    const { sequences, folder } = referenceOf(base);
    const config = (own) => ({
      ...Object.fromEntries(Object.entries(own).filter(([key]) => !drop.includes(key))),
      ...changes,
    });
    const logits = await logitsOf(altered(folder, { config }), sequences.slice(0, 1));
    expectClose(logits.slice(-4 * 48), variants[name].data, 1e-4);
  },
);

const renamed = (rename) => (tensors) =>
  Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [rename(name), tensor]));
const nested = (config) => ({ model_type: 'gemma3', text_config: config });

test.each([
  ['GPT-2 with no prefix', 'gpt2', { tensors: renamed((name) => name.replace('transformer.', '')) }],
  ['OPT with no prefix', 'opt', { tensors: renamed((name) => name.replace('model.', '')) }],
  ['multimodal Gemma 3', 'gemma3', { config: nested, tensors: renamed((name) => `language_model.${name}`) }],
  [
    'multimodal Gemma 3, as saved later',
    'gemma3',
    { config: nested, tensors: renamed((name) => name.replace('model.', 'model.language_model.')) },
  ],
])('the names of %s', async (_, model, changes) => {
  const { answers, sequences, folder } = referenceOf(model);
  expectClose(await logitsOf(altered(folder, changes), sequences), answers.logits.data, 1e-4);
});

test('OPT with an embedding of another width, padded so as to change nothing', async () => {
  const { answers, sequences, folder } = referenceOf('opt');
  const matrix = (rows, columns, valueAt) =>
    f32(
      [rows, columns],
      Array.from({ length: rows * columns }, (_, i) => valueAt(Math.floor(i / columns), i % columns)),
    );
  const tensors = (own) => ({
    ...own,
    'model.decoder.embed_tokens.weight': matrix(48, 40, (r, c) =>
      c < 32 ? own['model.decoder.embed_tokens.weight'].data[r * 32 + c] : 1,
    ),
    'model.decoder.project_in.weight': matrix(32, 40, (r, c) => Number(r === c)),
    'model.decoder.project_out.weight': matrix(40, 32, (r, c) => Number(r === c)),
  });
  expectClose(
    await logitsOf(
      altered(folder, { config: (own) => ({ ...own, word_embed_proj_dim: 40 }), tensors }),
      sequences,
    ),
    answers.logits.data,
    1e-4,
  );
});

test.each([
  ['llama', { model_type: 'mamba' }, '"model_type" is "mamba", and Quantlens knows only llama'],
  ['llama', { hidden_act: 'relu2' }, '"hidden_act" is "relu2"'],
  ['llama', { rope_scaling: { type: 'mrope' } }, '"rope_scaling.type" is "mrope"'],
  [
    'llama',
    { rope_parameters: { rope_type: 'default', interleaved: true } },
    '"rope_parameters.interleaved" is true',
  ],
  ['llama', { partial_rotary_factor: 0.5 }, '"partial_rotary_factor" is 0.5'],
  ['llama', { hidden_size: '32' }, '"hidden_size" is "32", where a number'],
  ['llama', { num_hidden_layers: 1e9 }, 'the most that Quantlens takes'],
  ['llama', { num_hidden_layers: 3 }, 'model.layers.2.input_layernorm.weight is missing'],
  ['llama', { intermediate_size: 64 }, 'gate_proj.weight is 48 × 32, where config.json calls for 64 × 32'],
  ['qwen3', { layer_types: ['linear_attention', 'full_attention'] }, '"layer_types"'],
  ['gemma3', { use_bidirectional_attention: true }, '"use_bidirectional_attention" is true'],
  ['gpt2', { add_cross_attention: true }, '"add_cross_attention" is true'],
])('%s with %j is refused by name, and still rounds', async (model, changes, message) => {
  const { file, folder } = referenceOf(model);
  const request = {
    reference: altered(folder, { config: (own) => ({ ...own, ...changes }) }),
    candidates: [{ format: 'int8' }],
  };
  await expect(engine().compare({ ...request, text: { file } })).rejects.toThrow(message);
  expect((await engine().compare(request)).candidates[0].relativeError).toBeLessThan(0.01);
});
