/** A LoRA merges as PEFT merges it, and is part of the model wherever the model's path goes. */

import { cpSync, existsSync, rmSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { commandsFor } from '../../src/protocol/command-line';
import { withAdapter } from '../../src/protocol/merged';
import { bf16, f32, fixture, loadTensors, put, readJson, saveTensors, valuesOf } from '../support/files.mjs';
import { cli, engine, expectClose, scratch } from '../support/harness';
import { altered, logitsOf, SAMPLE, saveIds, valuesIn } from '../support/running';

const IDS = [1, 5, 9, 14, 7, 3];
const LLAMA = fixture('models/llama');
const K = 'model.layers.0.self_attn.k_proj';
const Q = 'model.layers.0.self_attn.q_proj.weight';

const outFor = (name = 'out') => path.join(scratch(), name);
const adapterOf = (name) => fixture('adapters', name);
const configOf = (folder) => readJson(path.join(folder, 'adapter_config.json'));
const mergedOf = (name) =>
  withAdapter(fixture(configOf(adapterOf(name)).base_model_name_or_path), adapterOf(name));
const tensorsOf = (folder) => loadTensors(path.join(folder, 'model.safetensors'));
const expectedOf = (name) => loadTensors(fixture(`adapters/merged/${name}.safetensors`));
const messagesOf = ({ problems }) => problems.map(({ message }) => message).join('\n');
const dequantized = (model) => engine().dequantize({ path: model, out: outFor(), dtype: 'f32' });
const wave = (shape) =>
  f32(
    shape,
    Array.from({ length: shape[0] * (shape[1] ?? 1) }, (_, i) => Math.sin(i * i) / 8),
  );

function copyOf(name, settings = {}, change) {
  const folder = outFor('lora');
  cpSync(adapterOf(name), folder, { recursive: true });
  put(path.join(folder, 'adapter_config.json'), { ...configOf(folder), ...settings });
  const file = path.join(folder, 'adapter_model.safetensors');
  if (change) saveTensors(file, change(loadTensors(file)));
  return folder;
}

/** A LoRA of rank 2 and scale 1.5 on one module, with its change by brute force. */
function loraOn(module, [rows, columns]) {
  const a = wave([2, columns]);
  const b = wave([rows, 2]);
  const folder = copyOf('bf16', {}, () => ({
    [`base_model.model.${module}.lora_A.weight`]: a,
    [`base_model.model.${module}.lora_B.weight`]: b,
  }));
  const change = Float32Array.from({ length: rows * columns }, (_, i) => {
    const row = Math.floor(i / columns);
    return (
      1.5 * (b.data[2 * row] * a.data[i % columns] + b.data[2 * row + 1] * a.data[columns + (i % columns)])
    );
  });
  return { folder, change };
}

describe("the merge equals PEFT's merge_and_unload", () => {
  test.each([
    'patterns',
    'rslora-bin',
    'dora',
    'bf16',
    'gpt2',
    'biases',
    'resized',
    'tokens',
    'tied-head',
    'tied-embedding',
    'tied-kept',
    'tied-lora',
    'tied-lora-shared',
    'experts',
    'interleaved',
    'release',
  ])('%s', async (name) => {
    const { logits, ...changed } = expectedOf(name);
    const base = tensorsOf(fixture(configOf(adapterOf(name)).base_model_name_or_path));
    const result = await dequantized(mergedOf(name));
    const written = tensorsOf(result.out);
    const expected = { ...base, ...changed };
    expect(Object.keys(written).sort()).toEqual(Object.keys(expected).sort());
    for (const [key, tensor] of Object.entries(expected)) {
      expect(written[key].shape, key).toEqual(tensor.shape);
      expectClose(written[key].data, valuesOf(tensor), key in changed ? 1e-6 : 0);
    }
    for (const model of [mergedOf(name), result.out])
      expectClose((await logitsOf(model, [IDS])).slice(-logits.data.length), logits.data, 1e-4);
    expect(messagesOf(result)).toBe('');
  });

  test('quantizing gives the bytes that quantizing the merged folder does', async () => {
    const name = `${K}.weight`;
    const { shape, data } = expectedOf('bf16')[name];
    const folder = altered(fixture('layouts/original'), {
      tensors: (own) => ({ ...own, [name]: bf16(shape, data) }),
    });
    const quantized = async (model) =>
      tensorsOf((await engine().quantize({ path: model, out: outFor(), format: 'int8' })).out);
    expect(await quantized(mergedOf('bf16'))).toEqual(await quantized(folder));
  });
});

test('a weight of several bands merges in each, with DoRA by row and by column', async () => {
  const [rows, columns] = [1100, 1024];
  const base = outFor('wide.safetensors');
  const weight = wave([rows, columns]);
  saveTensors(base, { 'linear.weight': weight, 'table.weight': weight });
  const lengths = (count) =>
    f32(
      [count],
      Array.from({ length: count }, (_, i) => 1 + i / 100),
    );
  const adapter = copyOf('dora', {}, () => ({
    'linear.lora_A.weight': wave([2, columns]),
    'linear.lora_B.weight': wave([rows, 2]),
    'linear.lora_magnitude_vector': lengths(rows),
    'table.lora_embedding_A': wave([2, rows]),
    'table.lora_embedding_B': wave([columns, 2]),
    'table.lora_magnitude_vector': lengths(columns),
  }));
  const written = tensorsOf((await dequantized(withAdapter(base, adapter))).out);
  const norms = (name, count, groupOf) => {
    const squares = new Float64Array(count);
    written[name].data.forEach((value, i) => (squares[groupOf(i)] += value ** 2));
    return squares.map(Math.sqrt);
  };
  expectClose(
    norms('linear.weight', rows, (i) => Math.floor(i / columns)),
    lengths(rows).data,
    1e-5,
  );
  expectClose(
    norms('table.weight', columns, (i) => i % columns),
    lengths(columns).data,
    1e-5,
  );
});

test('a GGUF cannot be untied, so a LoRA on its tied head is said to give another model', async () => {
  const base = outFor('tied.gguf');
  await engine().quantize({ path: SAMPLE, out: base, format: 'q8_0' });
  const { folder } = loraOn('lm_head', [1024, 128]);
  expect(messagesOf(await engine().check({ path: withAdapter(base, folder) }))).toMatch(
    /not the one that was trained/,
  );
});

test.each(['layouts/bnb-nf4', 'layouts/gptq-4bit', 'gguf/llama/quantized.gguf'])(
  'in the quantized base %s, it is added to the decoded weight',
  async (name) => {
    const base = fixture(name);
    const before = tensorsOf((await dequantized(base)).out)[`${K}.weight`];
    const { folder, change } = loraOn(K, before.shape);
    const result = await dequantized(withAdapter(base, folder));
    expectClose(
      tensorsOf(result.out)[`${K}.weight`].data,
      before.data.map((value, i) => value + change[i]),
      2 ** -8,
    );
    expect(messagesOf(result)).toMatch(/is quantized, so the adapter is added to the decoded values of 1 /);
  },
);

test("an older LoRA on one expert merges into a stack, and leaves the stack's other experts", async () => {
  const base = fixture('releases/qwen3_5_moe');
  const stack = 'model.language_model.layers.0.mlp.experts.down_proj';
  const { folder, change } = loraOn('model.layers.0.mlp.experts.1.down_proj', [32, 32]);
  const expected = tensorsOf(base)[stack].data.map((value, i) => value + (change[i - 1024] ?? 0));
  expectClose(tensorsOf((await dequantized(withAdapter(base, folder))).out)[stack].data, expected, 1e-6);
  expectClose(await valuesIn(withAdapter(base, folder), stack), expected, 1e-6);
});

test("the adapter's tokenizer and template replace the base's, and its model card does not", async () => {
  const base = altered(LLAMA, {});
  const adapter = copyOf('resized');
  for (const name of ['vocab.json', 'chat_template.jinja', 'README.md']) put(path.join(base, name), '{}');
  put(path.join(adapter, 'README.md'), 'Of the adapter');
  cpSync(path.join(SAMPLE, 'tokenizer.json'), path.join(adapter, 'tokenizer.json'));
  put(path.join(adapter, 'tokenizer_config.json'), { chat_template: 'new' });
  const { out } = await dequantized(withAdapter(base, adapter));
  const has = (name) => existsSync(path.join(out, name));
  expect(['tokenizer.json', 'vocab.json', 'chat_template.jinja', 'adapter_config.json'].filter(has)).toEqual([
    'tokenizer.json',
  ]);
  expect(readJson(path.join(out, 'tokenizer_config.json')).chat_template).toBe('new');
  expect(readJson(path.join(out, 'README.md'))).toEqual({});
});

describe('what cannot be merged is refused by name', () => {
  const extra = (name, shape) => (tensors) => ({ ...tensors, [`base_model.model.${name}`]: wave(shape) });
  const without = (pattern) => (tensors) =>
    Object.fromEntries(Object.entries(tensors).filter(([name]) => !pattern.test(name)));
  test.each([
    ['patterns', { peft_type: 'IA3' }, undefined, /PEFT method IA3/],
    ['patterns', { alora_invocation_tokens: [3] }, undefined, /Activated LoRA/],
    ['patterns', { layer_replication: [[0, 2]] }, undefined, /layer_replication/],
    ['patterns', { init_lora_weights: 'pissa_niter_4' }, undefined, /pissa_niter_4.*rewrites the base/],
    ['patterns', { r: 0 }, undefined, /"r" cannot be 0/],
    ['patterns', { rank_pattern: {} }, undefined, /v_proj .* gives it rank 2/],
    ['patterns', { alpha_pattern: { '(': 1 } }, undefined, /the pattern "\("/],
    ['patterns', { use_dora: true }, undefined, /lacks the lora_magnitude_vector/],
    ['dora', { use_dora: false }, undefined, /lora_magnitude_vector, which is no part/],
    ['patterns', {}, without(/0.self_attn.q_proj.lora_B/), /lacks the lora_B of model.layers.0/],
    ['patterns', {}, without(/./), /holds no tensors/],
    ['patterns', {}, extra('score.weight', [2, 32]), /score.weight of .* fits no weight/],
    ['patterns', {}, extra(`${K}.lora_E`, [2, 1]), /lora_E, which is no part/],
    ['resized', {}, without(/lm_head/), /leaves lm_head.weight with 48/],
    ['bf16', {}, undefined, /is for a tensor of .* is 16 × 32/],
    ['experts', {}, undefined, /fits no weight/],
  ])('%s with %j, case %#', async (name, settings, change, message) => {
    await expect(dequantized(withAdapter(LLAMA, copyOf(name, settings, change)))).rejects.toThrow(message);
  });

  test('a wrong folder on either side, and a base whose scales were moved', async () => {
    await expect(dequantized(withAdapter(LLAMA, LLAMA))).rejects.toThrow(/is no PEFT adapter/);
    await expect(dequantized(withAdapter(adapterOf('dora'), LLAMA))).rejects.toThrow(/is an adapter itself/);
    const calibration = { file: saveIds([IDS]) };
    const { out } = await engine().quantize({
      path: LLAMA,
      out: outFor(),
      method: 'awq',
      format: 'uint4:block=16',
      calibration,
    });
    await expect(dequantized(withAdapter(out, adapterOf('dora')))).rejects.toThrow(/no longer fits it/);
  });

  test('a setting that is not known is a warning', async () => {
    const adapter = copyOf('patterns', { use_next: true, other: null });
    expect(messagesOf(await dequantized(withAdapter(LLAMA, adapter)))).toMatch(/sets use_next, which/);
  });
});

describe('an adapter alone', () => {
  test('shows its base, its targets, and each change with its size', async () => {
    const { adapter, tensors, problems } = await engine().check({ path: adapterOf('patterns') });
    expect(adapter).toMatchObject({ baseOnDisk: LLAMA, ranks: [1, 2, 3], targets: ['q_proj', 'v_proj'] });
    expect(problems).toEqual([]);
    expect(tensors[0]).toMatchObject({ name: Q, shape: [32, 32], place: { layer: 0 } });
    const before = tensorsOf(LLAMA)[Q].data;
    const change = expectedOf('patterns')[Q].data.map((value, i) => value - before[i]);
    expectClose(await valuesIn(adapterOf('patterns'), Q), change, 1e-5);
    expectClose([adapter.changeRms[Q]], [Math.hypot(...change) / 32], 1e-5);
  });

  test('lists stacked experts one by one', async () => {
    const { adapter, tensors } = await engine().inspect({ path: adapterOf('experts') });
    expect(adapter.targets.sort()).toEqual(['experts.down_proj', 'experts.gate_up_proj', 'gate']);
    expect(tensors.find(({ name }) => name.endsWith('down_proj')).members).toHaveLength(4);
  });

  test('is refused by a job, which says how to give the base', async () => {
    const alone = adapterOf('rslora-bin');
    await expect(dequantized(alone)).rejects.toThrow(
      `Give its base as the checkpoint, and add --adapter ${alone}.`,
    );
  });

  test('of another method still lists what it stores', async () => {
    const other = copyOf('patterns', { peft_type: 'LOHA' });
    const inspection = await engine().inspect({ path: other });
    expect(inspection.tensors).toHaveLength(8);
    expect(messagesOf(inspection)).toMatch(/LOHA/);
    await expect(dequantized(other)).rejects.toThrow(/LOHA/);
  });
});

describe('the adapter goes wherever the model does', () => {
  const text = () => ({ file: saveIds([IDS]) });

  test('into the record, as the original, and as a source that is never written to', async () => {
    const adapter = copyOf('patterns');
    const model = withAdapter(LLAMA, adapter);
    const out = path.join(adapter, '../out');
    await engine().quantize({ path: model, out, format: 'int8' });
    expect(readJson(path.join(out, 'quantlens-record.json'))).toMatchObject({
      version: 1,
      source: path.relative(out, LLAMA),
      adapter: '../lora',
    });
    expect((await engine().inspect({ path: out })).original).toBe(model);
    await expect(
      engine().quantize({ path: model, out: adapter, format: 'int8', force: true }),
    ).rejects.toThrow(/never written to/);
    rmSync(adapter, { recursive: true });
    expect((await engine().inspect({ path: out })).original).toBeUndefined();
  });

  test('into the keys of the cache and the viewer, its config too', async () => {
    const adapter = copyOf('patterns');
    const model = withAdapter(LLAMA, adapter);
    const own = engine();
    const measure = async () => {
      const { candidates } = await own.compare({
        reference: model,
        candidates: [{ path: LLAMA }],
        text: text(),
      });
      return {
        kl: candidates[0].kl,
        probe: await own.probe({ subject: { path: model }, tensor: Q, row: 0, column: 0 }),
      };
    };
    const first = await measure();
    put(path.join(adapter, 'adapter_config.json'), {
      ...configOf(adapter),
      lora_alpha: 0,
      alpha_pattern: {},
    });
    const second = await measure();
    expect(first.kl).toBeGreaterThan(1e-3);
    expect(second.kl).toBeLessThan(1e-6);
    expect(second.probe).not.toEqual(first.probe);
  });

  test('into a sweep and its results, but not into its grid', async () => {
    const adapter = copyOf('patterns');
    const sweep = {
      model: LLAMA,
      adapter: 'lora',
      text: text(),
      out: 'results.json',
      grid: { format: ['int8'] },
    };
    const file = put(path.join(adapter, '../sweep.json'), sweep);
    await engine().sweep({ file });
    const results = path.join(adapter, '../results.json');
    expect(readJson(results).adapter).toBe('lora');
    expect((await engine().results({ file: results })).model).toBe(withAdapter(LLAMA, adapter));
    await expect(engine().sweep({ file, adapter: adapterOf('dora') })).rejects.toThrow(/another model/);
    put(file, { ...sweep, grid: { adapter: ['lora'] } });
    await expect(engine().sweep({ file })).rejects.toThrow(/belongs to the model/);
  });

  test('into a copied command line, and from a recipe', () => {
    const [words] = commandsFor({ name: 'inspect', input: { path: mergedOf('patterns') } });
    expect(words).toEqual(['inspect', LLAMA, '--adapter', adapterOf('patterns')]);
    expect(cli(...words, '--json').json.adapter.isMerged).toBe(true);

    const adapter = copyOf('patterns');
    const recipe = put(path.join(adapter, '../a.quantlens.json'), {
      model: LLAMA,
      adapter: 'lora',
      out: 'out',
      format: 'int8',
    });
    expect(cli('quantize', '--recipe', recipe).stderr).toBe('');
    expect(readJson(path.join(adapter, '../out/quantlens-record.json')).adapter).toBe('../lora');
  });
});
