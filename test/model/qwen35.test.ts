/** Qwen3.5 as its makers release it: in a wrapper, with a vision tower, stacked experts and a draft layer. */

import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { PRESETS } from '../../src/methods/presets';
import { fixture, loadTensors, readJson } from '../support/files.mjs';
import { engine, expectClose, onEachDevice, scratch } from '../support/harness';
import { altered, logitsOf, referenceOf, valuesIn, withSampleTokenizer } from '../support/running';

const RELEASE = fixture('releases/qwen3_5_moe');
const LAYER = 'model.language_model.layers.0.';
const reference = () => referenceOf('qwen3_5_moe', 'releases');
const outFor = (name = 'out') => path.join(scratch(), name);
const weightsIn = (folder) => loadTensors(path.join(folder, 'model.safetensors'));
const warningsOf = ({ problems }) => problems.map(({ message }) => message).join('\n');

onEachDevice('a release', (device) => {
  test("has transformers' logits and Fisher, over more than one chunk", async () => {
    const { answers, sequences, file } = reference();
    expectClose(await logitsOf(RELEASE, sequences), answers.logits.data, 1e-4);
    const out = outFor('fisher.safetensors');
    await engine({ device, precision: 'f32' }).saliency({
      path: RELEASE,
      labels: 'text',
      calibration: { file },
      out,
    });
    const written = loadTensors(out);
    const expected = Object.entries(answers).filter(([key]) => key.startsWith('fisher.'));
    expect(expected.map(([key]) => key)).toContain(`fisher.${LAYER}mlp.experts.2.up_proj.weight`);
    for (const [key, { data }] of expected)
      expectClose(written[key.slice('fisher.'.length)].data, data, 1e-4);
  });
});

test('each tensor has its place: a mixer, an expert, or a tower', async () => {
  const { tensors, problems } = await engine().inspect({ path: RELEASE });
  const places = new Map(
    tensors.flatMap((own) => own.members ?? own).map(({ name, place }) => [name, place]),
  );
  expect(problems).toEqual([]);
  expect(places.get(`${LAYER}linear_attn.in_proj_z.weight`)).toMatchObject({
    layer: 0,
    mixer: 'Gated DeltaNet',
  });
  expect(places.get(`${LAYER}mlp.experts.1.up_proj.weight`)).toMatchObject({ mixer: 'Experts', expert: 1 });
  expect(places.get('mtp.layers.0.self_attn.q_proj.weight')).toMatchObject({
    layer: 2,
    tower: 'Draft layer',
  });
  expect(places.get('model.visual.blocks.0.attn.qkv.weight')).toMatchObject({ tower: 'Vision tower' });
});

describe('as a folder', () => {
  test('unquantized, it comes back as it was saved, even with scales folded into its stacks', async () => {
    const { answers, sequences, file } = reference();
    const [copy, folded] = [outFor(), outFor()];
    await engine().dequantize({ path: RELEASE, out: copy, dtype: 'f32' });
    expect(weightsIn(copy)).toEqual(weightsIn(RELEASE));

    const transforms = [{ name: 'smoothquant', inner: true }];
    await engine().quantize({ path: RELEASE, out: folded, format: 'f32', transforms, calibration: { file } });
    expect(Object.keys(weightsIn(folded)).sort()).toEqual(Object.keys(weightsIn(RELEASE)).sort());
    for (const name of ['mlp.experts.down_proj', 'linear_attn.norm.weight', 'linear_attn.in_proj_a.weight'])
      expect(weightsIn(folded)[LAYER + name].data, name).not.toEqual(weightsIn(RELEASE)[LAYER + name].data);
    expectClose(await logitsOf(folded, sequences), answers.logits.data, 1e-4);
  });

  test('its experts are quantized one by one, and all that is kept is listed under ignore', async () => {
    const { out, layout, format, runtimes, tensors } = await engine().quantize({
      path: RELEASE,
      out: outFor(),
    });
    expect([layout, format, runtimes]).toEqual([
      'compressed-tensors',
      'int4:block=32',
      expect.stringMatching(/^transformers/),
    ]);
    expect(Object.keys(weightsIn(out))).toEqual(
      expect.arrayContaining([
        `${LAYER}mlp.experts.2.up_proj.weight_packed`,
        'mtp.layers.0.mlp.experts.gate_up_proj',
      ]),
    );
    const kept = tensors.filter(
      ({ name, shape, quantized }) => name.startsWith(LAYER) && shape.length === 2 && !quantized,
    );
    expect(kept.map(({ name }) => name.slice(LAYER.length))).toEqual([
      'linear_attn.in_proj_a.weight',
      'linear_attn.in_proj_b.weight',
      'mlp.gate.weight',
      'mlp.shared_expert_gate.weight',
    ]);
    expect(readJson(path.join(out, 'config.json')).quantization_config.ignore).toEqual(
      expect.arrayContaining([
        `${LAYER}linear_attn.in_proj_a`,
        'model.layers.0.linear_attn.in_proj_a',
        'model.visual.blocks.0.attn.qkv',
        'mtp.fc',
      ]),
    );
  });

  test.each([
    [
      { format: 'uint4:block=32' },
      /^vLLM; not transformers, which cannot load experts that have zero points/,
    ],
    [{ format: 'nvfp4' }, /not transformers, which would load the experts without their global scale/],
    [
      { overrides: [{ pattern: 'k_proj', format: 'int8' }] },
      /^transformers; not vLLM, which needs one format for .*k_proj/,
    ],
    [
      { overrides: [{ pattern: 'layers.1.mlp.experts', format: 'int8' }] },
      /not transformers, which needs one format/,
    ],
  ])('the plan says where %j will not run', async (recipe, runtimes) => {
    const plan = await engine().plan({ path: RELEASE, out: outFor(), ...recipe });
    expect(plan.runtimes).toMatch(runtimes);
    expect(warningsOf(plan)).toMatch(/will not run in/);
  });

  test('an allocator gives one format to what runtimes fuse, and to the experts', async () => {
    const request = { method: 'auto', effort: 'quick', bits: 6, calibration: { file: reference().file } };
    const { out, tensors, runtimes } = await engine().quantize({ path: RELEASE, out: outFor(), ...request });
    const formatsOf = (pattern) =>
      new Set(
        tensors.filter(({ name, quantized }) => quantized && pattern.test(name)).map(({ format }) => format),
      );
    expect(formatsOf(/./).size).toBeGreaterThan(1);
    for (const set of [/\.experts\./, /[qkv]_proj/, /in_proj/])
      expect(formatsOf(set).size, String(set)).toBe(1);
    expect(runtimes).toMatch(/^transformers, and/);
    const { group_0: first } = readJson(path.join(out, 'config.json')).quantization_config.config_groups;
    expect(first.targets).toContain(`${LAYER}mlp.experts.0.gate_proj`);
  });
});

describe('as a GGUF', () => {
  test('it keeps its draft layer, and every tensor of the text model comes back', async () => {
    const source = withSampleTokenizer(RELEASE);
    const [gguf, back] = [outFor('model.gguf'), outFor()];
    const result = await engine().quantize({ path: source, out: gguf, format: 'f32' });
    expect(warningsOf(result)).toMatch(/No mmproj is written.*has no preprocessor_config/);
    const { metadata, tensors } = await engine().inspect({ path: gguf });
    expect(metadata).toContainEqual({ key: 'qwen35moe.nextn_predict_layers', value: '1' });
    expect(tensors.map(({ name }) => name)).toContain('blk.2.nextn.eh_proj.weight');

    await engine().dequantize({ path: gguf, out: back, dtype: 'f32' });
    const returned = Object.entries(weightsIn(back));
    expect(returned.length).toBe(result.tensors.length);
    for (const [name, { data }] of returned) expectClose(data, await valuesIn(source, name), 1e-6);
  });

  test('value heads are put in order before they are rounded, so its error is the one recorded', async () => {
    const source = withSampleTokenizer(RELEASE);
    for (const method of ['rtn', 'gptq']) {
      const calibration = method === 'gptq' ? { file: reference().file } : undefined;
      const { out, tensors } = await engine().quantize({
        path: source,
        out: outFor('model.gguf'),
        format: 'q8_0',
        method,
        calibration,
      });
      const { candidates } = await engine().compare({ reference: source, candidates: [{ path: out }] });
      const measured = candidates[0].tensors.find(({ name }) =>
        name.endsWith('out_proj.weight'),
      ).relativeError;
      expect(measured).toBeLessThan(0.02);
      expect(measured).toBeCloseTo(
        tensors.find(({ name }) => name === 'blk.0.ssm_out.weight').relativeError,
        6,
      );
    }
  });

  test('an allocator chooses a type for each stack of experts, and meets its budget', async () => {
    const source = withSampleTokenizer(RELEASE);
    const typesOf = ({ tensors }) =>
      tensors.filter(({ name }) => name.startsWith('blk.0.ffn_up_exps')).map(({ format }) => format);
    const request = { path: source, allocator: 'fisher', calibration: { file: reference().file } };
    const [small, large] = [
      await engine().quantize({ ...request, out: outFor('model.gguf'), bits: 4.3 }),
      await engine().quantize({ ...request, out: outFor('model.gguf'), bits: 8.5 }),
    ];
    expect(small.bitsPerWeight).toBeLessThanOrEqual(4.3);
    expect(typesOf(small).join()).toMatch(/^(\w*4\w*),\1,\1$/);
    expect(typesOf(large)).toEqual(['q8_0', 'q8_0', 'q8_0']);
  });

  test('an order of layers that llama.cpp cannot state is refused', async () => {
    const swap = (name) => name.replace(/(?<=model\.layers\.)[01]/, (layer) => 1 - layer);
    const source = altered(withSampleTokenizer(fixture('models/qwen3_5')), {
      config: (config) => ({ ...config, layer_types: config.layer_types.toReversed() }),
      tensors: (tensors) =>
        Object.fromEntries(Object.entries(tensors).map(([name, own]) => [swap(name), own])),
    });
    await expect(engine().quantize({ path: source, out: outFor('model.gguf') })).rejects.toThrow(
      /order of the kinds of layer/,
    );
  });
});

const BRIEF = {
  twinquant: ['twin.steps=2'],
  latmix: ['steps=1'],
  'signround-v2': ['signs.steps=2', 'batch=1', 'signed.steps=3'],
  'slim-llm-plus': ['epochs=1'],
  coopq: ['orders=1'],
  awq: ['steps=2'],
  'mx-ptq': ['steps=2'],
  neuqi: ['coarse=4', 'fine=8'],
};

test.each(PRESETS.map(({ name }) => name))('%s runs on it, and keeps what it predicts', async (method) => {
  const text = { file: reference().file, sequences: 1, length: 40 };
  const calibration = method === 'rtn' ? undefined : text;
  const { out } = await engine().quantize({
    path: RELEASE,
    out: outFor(),
    method,
    set: BRIEF[method],
    calibration,
  });
  const { candidates } = await engine().compare({ reference: RELEASE, candidates: [{ path: out }], text });

  expect(candidates[0].kl).toBeLessThan(0.3);
});

test.each([
  ['awq', 'mlp.experts.0.gate_proj', /awq declines it, since its input is shared with the router/],
  ['loaq', 'mlp.experts.0.down_proj', /loaq declines it, since its output is not simply added/],
  ['latmix', 'linear_attn.out_proj', /affine declines it, since no map of its heads folds/],
])('the plan of %s says that it declines %s, and why', async (method, module, reason) => {
  const plan = await engine().plan({
    path: RELEASE,
    out: outFor(),
    method,
    calibration: { file: reference().file },
  });
  const notesOn = (own) => plan.tensors.find(({ name }) => name === `${LAYER}${own}.weight`).notes;
  expect(notesOn(module)).toEqual([expect.stringMatching(reason)]);
  expect(notesOn('linear_attn.in_proj_qkv')).toBeUndefined();
  expect(warningsOf(plan)).toMatch(reason);
});

test('a method that rotates the residual stream says what does not follow it', async () => {
  const plan = await engine().plan({
    path: RELEASE,
    out: outFor(),
    method: 'resq',
    calibration: { file: reference().file },
  });
  expect(warningsOf(plan)).toMatch(/the vision tower and the draft layer of qwen3_5_moe stay in the old one/);
});
