/**
 * Models that no architecture declares, with the names and proportions of real ones.
 * The module names that the configs must match are those that transformers 5.17 gives them.
 */

import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { bf16, f32, fixture, loadTensors, put, readJson, saveTensors } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { normals } from '../support/synthetic.mjs';

const SQUARE = [64, 64];
const UP = [128, 64];
const DOWN = [64, 128];
const TOKENS = [16, 64];

/** `{a,b}` in a name stands for each of them, as in a shell. */
function expand(name) {
  const [, before, choices, after] = /^(.*?)\{(.*?)\}(.*)$/.exec(name) ?? [];
  return choices ? choices.split(',').flatMap((choice) => expand(before + choice + after)) : [name];
}

/** Matrices and convolutions get `.weight`; stacks of experts have none. */
function save(config, shapes, encode = bf16) {
  const folder = scratch();
  const named = Object.entries(shapes).flatMap(([names, shape]) =>
    expand(names).map((name) => [name, shape]),
  );
  const tensors = named.map(([name, shape], index) => [
    shape.length === 3 && name.includes('experts') ? name : `${name}.weight`,
    encode(
      shape,
      normals(
        shape.reduce((a, b) => a * b),
        index + 1,
      ),
    ),
  ]);
  saveTensors(path.join(folder, 'model.safetensors'), Object.fromEntries(tensors), { format: 'pt' });
  put(path.join(folder, 'config.json'), config);
  return folder;
}

const whisper = () =>
  save(
    { model_type: 'whisper', is_encoder_decoder: true },
    {
      'model.decoder.embed_tokens': [256, 64],
      'model.encoder.conv1': [64, 8, 3],
      'model.{decoder,encoder}.layers.{0,1}.fc1': UP,
      'model.{decoder,encoder}.layers.{0,1}.fc2': DOWN,
      'model.{decoder,encoder}.layers.{0,1}.self_attn.{k,out,q,v}_proj': SQUARE,
      'model.decoder.layers.{0,1}.encoder_attn.{k,out,q,v}_proj': SQUARE,
    },
  );

const t5 = () =>
  save(
    { model_type: 't5', is_encoder_decoder: true },
    {
      '{shared,lm_head}': TOKENS,
      '{decoder,encoder}.block.0.layer.0.SelfAttention.{k,o,q,v}': SQUARE,
      '{decoder,encoder}.block.0.layer.0.SelfAttention.relative_attention_bias': [32, 6],
      'decoder.block.0.layer.1.EncDecAttention.{k,o,q,v}': SQUARE,
      '{decoder.block.0.layer.2,encoder.block.0.layer.1}.DenseReluDense.wi_{0,1}': UP,
      '{decoder.block.0.layer.2,encoder.block.0.layer.1}.DenseReluDense.wo': DOWN,
    },
  );

const encoder = (type, attention, encode) =>
  save(
    { model_type: type },
    {
      [`${type}.embeddings.position_embeddings`]: TOKENS,
      [`${type}.encoder.layer.{0,1}.attention.{output.dense,${attention}.key,${attention}.query,${attention}.value}`]:
        SQUARE,
      [`${type}.encoder.layer.{0,1}.intermediate.dense`]: UP,
      [`${type}.encoder.layer.{0,1}.output.dense`]: DOWN,
      classifier: TOKENS,
    },
    encode,
  );

const llava = (vision = 'pixtral') =>
  save(
    { model_type: 'llava', text_config: { model_type: 'olmo' }, vision_config: { model_type: vision } },
    {
      'language_model.{model.embed_tokens,lm_head}': TOKENS,
      'language_model.model.layers.{0,1}.self_attn.{q,k,v,o}_proj': SQUARE,
      'vision_tower.vision_model.encoder.layers.0.self_attn.{q,k,v,out}_proj': SQUARE,
      'multi_modal_projector.linear_1': SQUARE,
    },
  );

const moe = (type, experts) =>
  save(
    { model_type: type },
    {
      'model.embed_tokens': TOKENS,
      'model.layers.0.self_attn.{k,o,q,v}_proj': SQUARE,
      'model.layers.0.mlp.gate': [2, 64],
      ...Object.fromEntries(
        Object.entries(experts).map(([name, shape]) => [`model.layers.0.mlp.${name}`, shape]),
      ),
    },
  );
const STACKS = { 'experts.gate_up_proj': [2, 256, 64], 'experts.down_proj': [2, 64, 128] };

/** The rows of the model map, as "tower / mixer" with the projections in order. */
async function rowsOf(folder) {
  const { tensors } = await engine().inspect({ path: folder });
  const places = tensors.flatMap(({ place }) => (place?.layer === 0 ? place : []));
  const rows = new Map();
  for (const { tower, mixer, projection } of places.sort((a, b) => a.order - b.order)) {
    const title = [tower, mixer].filter(Boolean).join(' / ');
    rows.set(title, [...(rows.get(title) ?? []), projection]);
  }
  return [...rows].map(([title, projections]) => `${title}: ${projections.join(', ')}`);
}

async function quantize(folder, recipe) {
  const result = await engine().quantize({
    path: folder,
    out: path.join(scratch(), 'out'),
    format: 'int4',
    ...recipe,
  });
  const { config_groups: groups = {}, ignore } = readJson(
    path.join(result.out, 'config.json'),
  ).quantization_config;
  const matches = (module) => (target) =>
    target.startsWith('re:')
      ? new RegExp(`^(?:${target.slice(3)})`).test(module)
      : [module, 'Linear'].includes(target);
  return {
    ...result,
    groups,
    ignore,
    kept: result.tensors
      .filter(({ quantized }) => !quantized)
      .map(({ name }) => name.replace(/\.weight$/, ''))
      .sort(),
    warnings: result.problems.map(({ message }) => message).join('\n'),
    /** The bits that a runtime's `Linear` of this name gets, by the rules of compressed-tensors. */
    bitsOf: (module) =>
      ignore.some(matches(module))
        ? 'floats'
        : Object.values(groups).find(({ targets }) => targets.some(matches(module)))?.weights.num_bits,
  };
}

describe('the map', () => {
  test('has both towers of Whisper, and both kinds of attention', async () => {
    expect(await rowsOf(whisper())).toEqual([
      'Encoder / Self-attention: q_proj, k_proj, v_proj, out_proj',
      'Encoder / MLP: fc1, fc2',
      'Decoder / Self-attention: q_proj, k_proj, v_proj, out_proj',
      'Decoder / Cross-attention: q_proj, k_proj, v_proj, out_proj',
      'Decoder / MLP: fc1, fc2',
    ]);
  });

  test("has T5's projections, without its tables", async () => {
    expect(await rowsOf(t5())).toEqual([
      'Encoder / Self-attention: q, k, v, o',
      'Encoder / MLP: wi_0, wi_1, wo',
      'Decoder / Self-attention: q, k, v, o',
      'Decoder / Cross-attention: q, k, v, o',
      'Decoder / MLP: wi_0, wi_1, wo',
    ]);
  });

  test('gives no title to the only stack', async () => {
    expect(await rowsOf(encoder('bert', 'self'))).toEqual([
      'Self-attention: query, key, value, output.dense',
      'MLP: intermediate.dense, output.dense',
    ]);
  });

  test("puts a language model's decoder first, with no title", async () => {
    expect(await rowsOf(llava())).toEqual([
      'Attention: q_proj, k_proj, v_proj, o_proj',
      'Vision tower / Self-attention: q_proj, k_proj, v_proj, out_proj',
    ]);
  });

  test('names the owner of each expert matrix', async () => {
    const folder = moe('olmoe', { 'experts.{10,2}.{w1,w2,w3}': SQUARE, 'shared_expert.up_proj': UP });
    expect((await rowsOf(folder))[1]).toBe(
      'Experts: shared up_proj, expert 2 w1, expert 2 w3, expert 2 w2, expert 10 w1, expert 10 w3, expert 10 w2',
    );
  });
});

describe('a model that is no language model', () => {
  test('has every tower rounded, and says how much is left', async () => {
    const { kept, layout, warnings, bitsOf } = await quantize(whisper());
    expect(kept).toEqual(['model.decoder.embed_tokens', 'model.encoder.conv1']);
    expect(layout).toBe('compressed-tensors');
    // 17,920 of 181,760.
    expect(warnings).toMatch(/9\.86% of the weights .* stay unquantized: embeddings and heads/);
    expect(['proj_out', 'model.encoder.layers.1.fc1'].map(bitsOf)).toEqual(['floats', 4]);
  });

  test('takes an override in the tower that it names, with or without the prefix', async () => {
    const overrides = [
      { pattern: 'fc2', format: 'int8' },
      { pattern: 'decoder.layers.1.fc1', format: 'keep' },
    ];
    const { bitsOf } = await quantize(whisper(), { overrides });
    const modules = expand(
      '{model.,}{encoder.layers.1.fc1,decoder.layers.0.fc1,decoder.layers.1.fc1,encoder.layers.0.fc2}',
    );
    expect(modules.map(bitsOf)).toEqual([4, 4, 'floats', 8, 4, 4, 'floats', 8]);
  });

  test("keeps T5's tables, and says that transformers takes it only unpacked", async () => {
    const folder = t5();
    const { kept, runtimes, warnings } = await quantize(folder);
    expect(kept).toEqual(
      expand(
        '{decoder.block.0.layer.0.SelfAttention.relative_attention_bias,encoder.block.0.layer.0.SelfAttention.relative_attention_bias,lm_head,shared}',
      ),
    );
    expect(runtimes).toMatch(/^Quantlens; not transformers/);
    expect(warnings).toMatch(/will not run in transformers.*Use fp8/);
    expect((await quantize(folder, { format: 'fp8' })).runtimes).toMatch(/^transformers/);
  });

  test("is found under ViT's new names, with heads that it does not store left in floats", async () => {
    const overrides = [{ pattern: 'layer.1.output', format: 'int8' }];
    const { bitsOf } = await quantize(encoder('vit', 'attention'), { overrides });
    const modules = expand(
      'vit.{layers.1.mlp.fc2,layers.0.mlp.fc2,layers.1.attention.o_proj,layers.1.attention.k_proj,pooler.dense}',
    );
    expect(modules.map(bitsOf)).toEqual([8, 4, 4, 4, 'floats']);
  });

  test('gets scales in its own dtype, or a warning', async () => {
    const folder = encoder('bert', 'self', f32);
    const { out, warnings, runtimes } = await quantize(folder);
    const scales = loadTensors(path.join(out, 'model.safetensors'))[
      'bert.encoder.layer.0.output.dense.weight_scale'
    ];
    expect(scales.dtype).toBe('F32');
    expect(warnings).toMatch(/scales in its own dtype, so int4 is stored as .*scale=f32/);
    expect(runtimes).toMatch(/^transformers/);
    expect((await quantize(folder, { format: 'int4:scale=bf16' })).warnings).toMatch(
      /will not run in transformers, which fails on scales/,
    );
  });
});

test('FP4 runs in transformers only in a BF16 model', async () => {
  const runtimesIn = async (encode) =>
    (await quantize(encoder('bert', 'self', encode), { format: 'nvfp4' })).runtimes;
  expect(await runtimesIn(bf16)).toMatch(/^transformers/);
  expect(await runtimesIn(f32)).toMatch(/not transformers, which decodes FP4 to bfloat16/);
});

describe('the tower beside a language model', () => {
  const MODULES = [
    'model.language_model.layers.0.self_attn.q_proj',
    'model.vision_tower.encoder.layers.0.self_attn.q_proj',
    'model.multi_modal_projector.linear_1',
  ];

  test('is ignored under the name that transformers gives it', async () => {
    const { bitsOf, warnings } = await quantize(llava());
    expect(MODULES.map(bitsOf)).toEqual([4, 'floats', 'floats']);
    expect(warnings).toMatch(/the vision tower \(29\.63%\).*--set towers=true/);
  });

  test('is rounded on request', async () => {
    const { bitsOf, kept, runtimes } = await quantize(llava(), { set: ['towers=true'] });
    expect(MODULES.map(bitsOf)).toEqual([4, 4, 'floats']);
    expect(kept).toHaveLength(3);
    expect(runtimes).toMatch(/^transformers/);
  });

  test('answers to its own family', async () => {
    const folder = llava('siglip_vision_model');
    expect((await quantize(folder)).runtimes).toMatch(/^transformers/);
    expect((await quantize(folder, { towers: true })).runtimes).toMatch(/not transformers/);
  });
});

describe('stacked experts', () => {
  const storedExperts = ({ out }) =>
    Object.keys(loadTensors(path.join(out, 'model.safetensors')))
      .flatMap((name) => /experts\.1\.(\w+)\.weight_packed/.exec(name)?.[1] ?? [])
      .sort();

  test.each([
    ['glm4_moe', STACKS, ['down_proj', 'gate_proj', 'up_proj']],
    ['mixtral', STACKS, ['w1', 'w2', 'w3']],
    [
      'nemotron_h',
      { 'experts.up_proj': [2, ...UP], 'experts.down_proj': [2, ...DOWN] },
      ['down_proj', 'up_proj'],
    ],
  ])('of %s are taken apart under the names that transformers stacks', async (type, stacks, names) => {
    const result = await quantize(moe(type, stacks));
    expect(storedExperts(result)).toEqual(names);
    const block = type === 'mixtral' ? 'block_sparse_moe' : 'mlp';
    expect(result.ignore).toEqual(['lm_head', 'model.embed_tokens', `model.layers.0.${block}.gate`]);
    expect(result.problems).toEqual([]);
  });

  test('that transformers takes only whole get a warning, and are stacked again by dequantize', async () => {
    const folder = moe('gemma4_text', STACKS);
    const { out, warnings } = await quantize(folder, { format: 'int8' });
    expect(warnings).toMatch(
      /will not run in transformers, which loads the experts of this family only as stacks/,
    );
    const dense = await engine().dequantize({ path: out, out: path.join(scratch(), 'out'), dtype: 'f32' });
    const source = await engine().dequantize({
      path: folder,
      out: path.join(scratch(), 'out'),
      dtype: 'f32',
    });
    const [actual, expected] = [dense, source].map((own) =>
      loadTensors(path.join(own.out, 'model.safetensors')),
    );
    expect(Object.keys(actual).sort()).toEqual(Object.keys(expected).sort());
    for (const [name, { shape, data }] of Object.entries(expected)) {
      expect(actual[name].shape).toEqual(shape);
      expectClose(actual[name].data, data, 0.01);
    }
  });

  test.each([
    ['qwen3_vl_moe_text', /not transformers, which loads the experts of this family only as stacks/],
    ['llama4_text', /^transformers/],
  ])('of [expert, in, out] in %s are taken apart too', async (type, runtimes) => {
    const stacks = { 'experts.gate_up_proj': [2, 64, 256], 'experts.down_proj': [2, 128, 64] };
    const result = await quantize(moe(type, stacks));
    expect(storedExperts(result)).toEqual(['down_proj', 'gate_proj', 'up_proj']);
    expect(result.runtimes).toMatch(runtimes);
  });
});

test('no pattern for shared experts makes transformers decode the experts by their format', async () => {
  const folder = save(
    { model_type: 'nemotron_h' },
    {
      'backbone.embeddings': TOKENS,
      'backbone.layers.0.mixer.{experts.0,experts.1,shared_experts}.up_proj': UP,
    },
  );
  const { groups, bitsOf } = await quantize(folder, { overrides: [{ pattern: 'shared', format: 'int8' }] });
  expect(bitsOf('model.layers.0.mixer.shared_experts.up_proj')).toBe(8);
  expect(groups.group_0.weights.num_bits).toBe(4);
  expect(groups.group_1.targets.filter((target) => /^re:.*experts/.test(target))).toEqual([]);
});

test('a result that is in the packed layout only because of its names says so', async () => {
  const gpt2 = await quantize(fixture('models', 'gpt2'), { format: 'int8' });
  expect([gpt2.layout, gpt2.warnings]).toEqual(['quantlens', expect.stringContaining('only Linear modules')]);
  const folder = whisper();
  const { warnings } = await quantize(folder, { overrides: [{ pattern: 'embed_tokens', format: 'int8' }] });
  expect(warnings).toMatch(/would not find model.decoder.embed_tokens.weight .* packed layout/);
  expect((await quantize(folder, { format: 'nf4' })).warnings).not.toMatch(/packed layout/);
});
