/** What a GGUF carries beside its weights, against llama.cpp's converter and transformers. */

import { existsSync, readFileSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { encodeMetadata } from '../../src/checkpoint/containers/gguf/values';
import { companionsOfGguf } from '../../src/loading/gguf-companions';
import { openModel } from '../../src/loading/open';
import { tokenizerOf } from '../../src/loading/text';
import { describeGeneral } from '../../src/runtimes/llama-cpp/general';
import { fixture, readJson } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { build, describeFolder, FORMS, PROBE, summarize, toGguf, withTokens } from '../support/saved-forms';

const ggml = (values) =>
  Object.fromEntries(Object.entries(values).map(([key, value]) => [`tokenizer.ggml.${key}`, value]));
const NAMED_UNKNOWN = ggml({ unknown_token_id: 'UINT32 0' });

/** Our values, where we chose to differ. docs/checkpoints.md gives the reasons. */
const CHOSEN = {
  'special_tokens_map.json': ggml({ padding_token_id: 'UINT32 1024' }),
  'another EOS from the post-processor': ggml({ eos_token_ids: 'ARRAY [1024,0]', eot_token_id: undefined }),
  'stop tokens in config.json': ggml({ eot_token_id: 'UINT32 1024', eos_token_ids: 'ARRAY [0,1024]' }),
  'generation_config.json': ggml({
    eot_token_id: 'UINT32 1024',
    eom_token_id: 'UINT32 1025',
    eos_token_ids: 'ARRAY [0,1026,1024,1025]',
    suppress_tokens: 'ARRAY [7]',
  }),
  'a template in two places': {
    'tokenizer.chat_template': FORMS['chat_template.json'].converter['tokenizer.chat_template'],
  },
  'a model card': { 'general.base_model.0.version': undefined },
  'a size in the name': {
    'general.name': 'STRING "Model"',
    'general.organization': undefined,
    'general.basename': undefined,
    'general.finetune': undefined,
  },
  'tokenizer.model': NAMED_UNKNOWN,
  'tokenizer.model with added_tokens.json': NAMED_UNKNOWN,
  'tokenizer.model with added_tokens_decoder': NAMED_UNKNOWN,
  'tokenizer.model with no prefix': NAMED_UNKNOWN,
  'tokenizer.model in legacy mode': NAMED_UNKNOWN,
  'tokenizer.model with a token past the last row': NAMED_UNKNOWN,
};

/** The converter writes no GGUF of these, so each is held to a form with the same tokens. */
const LIKE = {
  'a token past the last row': ['tokenizer.json', {}],
  tiktoken: ['tokens added in tokenizer_config.json alone', { 'tokenizer.ggml.pre': 'STRING "llama-bpe"' }],
  'tekken.json': ['tokenizer.json', { 'tokenizer.ggml.pre': 'STRING "llama-bpe"' }],
};

/** With what llama.cpp assumes for a flag that is absent, and without the keys that the writer of tensors adds. */
function comparable(metadata) {
  const isPieces = metadata['tokenizer.ggml.model'] === 'STRING "llama"';
  const addsBos = isPieces || metadata['tokenizer.ggml.pre'] === 'STRING "llama-bpe"';
  return {
    ...ggml({ add_bos_token: `BOOL ${addsBos}`, add_space_prefix: `BOOL ${isPieces}` }),
    ...metadata,
    'general.architecture': undefined,
    'general.file_type': undefined,
    'general.quantization_version': undefined,
  };
}

const asModel = (gguf) => ({ path: 'a.gguf', gguf, companions: companionsOfGguf({ path: 'a.gguf', gguf }) });
const fileOf = async (gguf, name) => String(await asModel(gguf).companions.read(name));
const messages = ({ problems }) => problems.map(({ severity, message }) => `${severity}: ${message}`);

test.each(Object.entries(FORMS))('a model saved with %s', async (name, form) => {
  const folder = build(form);
  const described = await describeFolder(folder);
  const ours = summarize(described.values);
  const [like, changes] = LIKE[name] ?? [name, CHOSEN[name]];
  const theirs = { ...FORMS[like].converter, ...changes };
  // Ranks give every way to make a token, where the merges have one. The ids below cover them.
  if (['tiktoken', 'tekken.json'].includes(name)) theirs.merges = ours.merges;
  expect(comparable(ours)).toEqual(comparable(theirs));
  expect(messages(described)).toEqual(
    name.endsWith('past the last row')
      ? [expect.stringMatching(/^warning: .* 1 added token .*: <(image|think)>/)]
      : [],
  );

  expect((await tokenizerOf(await openModel(folder))).encode(PROBE)).toEqual(form.ids);
  // llama.cpp spaces SentencePiece's added tokens otherwise than transformers does.
  if (form.base === 'media/sample')
    expect((await tokenizerOf(asModel(described.values))).encode(PROBE)).toEqual(form.ids);
});

test('a GGUF gives back what it was given, and a second one is like the first', async () => {
  const stops = FORMS['generation_config.json'];
  const write = {
    ...stops.write,
    ...FORMS['additional_chat_templates'].write,
    ...FORMS['a model card'].write,
  };
  const { post_processor } = FORMS['a BOS from the post-processor'].patch['tokenizer.json'];
  const patch = { 'tokenizer.json': { ...stops.patch['tokenizer.json'], post_processor } };
  const { out, warnings } = await toGguf(build({ ...stops, write, patch }));
  expect(warnings).toEqual([]);
  const back = path.join(scratch(), 'Model');
  await engine().dequantize({ path: out, out: back, dtype: 'bf16' });

  expect(readJson(path.join(back, 'generation_config.json'))).toEqual({
    bos_token_id: 0,
    ...write['generation_config.json'],
    eos_token_id: [0, 1024, 1025, 1026],
  });
  expect(readJson(path.join(back, 'tokenizer.json')).post_processor).toEqual(post_processor);
  expect(readJson(path.join(back, 'tokenizer_config.json')).chat_template).toEqual([
    { name: 'default', template: write['chat_template.jinja'] },
    { name: 'tool_use', template: write['additional_chat_templates/tool_use.jinja'] },
  ]);
  expect(readFileSync(path.join(back, 'README.md'), 'utf8')).toMatch(/language:\n {2}- en\n {2}- "no"\n/);
  expect(existsSync(path.join(back, 'modules.json'))).toBe(false);
  const unordered = (values) => ({
    ...comparable(summarize(values)),
    'tokenizer.ggml.eos_token_ids': undefined,
  });
  expect(unordered((await describeFolder(back)).values)).toEqual(unordered((await openModel(out)).gguf));
});

test("the converter's own GGUF gives a BOS that it leaves unsaid, and floats as floats", async () => {
  const { gguf } = await openModel(fixture('gguf/llama/f32.gguf'));
  gguf.delete('tokenizer.ggml.add_bos_token');
  for (const [key, value] of encodeMetadata({ 'general.sampling.penalty_repeat': { float: 2 } }))
    gguf.set(key, value);
  expect(JSON.parse(await fileOf(gguf, 'tokenizer.json')).post_processor.single[0].SpecialToken.id).toBe(
    '<s>',
  );
  expect(await fileOf(gguf, 'generation_config.json')).toContain('"repetition_penalty": 2.0');
});

describe('stop tokens', () => {
  const idsOf = ({ values }) =>
    ['eos', 'eot', 'eom'].map((role) => values.get(`tokenizer.ggml.${role}_token_id`)?.decode());
  const stopping = (config, write) =>
    describeFolder(build(withTokens(['<a>', '<b>', '<c>', '<|im_end|>'], { config, write })));

  test('may lie under text_config', async () => {
    const described = await stopping({ eos_token_id: null, text_config: { eos_token_id: [0, 1025] } });
    expect([idsOf(described), described.problems]).toEqual([[0, 1025, undefined], []]);
  });

  test('that a GGUF has no room for are named', async () => {
    const described = await stopping({ eos_token_id: [0, 1027, 1024, 1025, 1026, 5000] });
    expect(idsOf(described)).toEqual([0, 1024, 1025]);
    expect(messages(described)).toEqual([
      expect.stringMatching(/^warning: .*will not stop at <c> \(1026\)\./),
      expect.stringMatching(/^warning: .*stop token 5000/),
    ]);
  });

  test("do not include a config's stale id for an ordinary token", async () => {
    const described = await stopping({ eos_token_id: 2 }, { 'generation_config.json': { eos_token_id: 0 } });
    expect(idsOf(described)).toEqual([0, undefined, undefined]);
  });
});

const MODULES = ['Transformer', 'Pooling', 'Dense', 'Normalize'].map((type, index) => ({
  type: `sentence_transformers.models.${type}`,
  path: index ? `${index}_${type}` : '',
}));

test.each([
  [{ 'README.md': '---\nlicense: [mit\n---\n' }, /^warning: .*licence and tags.*README\.md cannot be read/],
  [
    { 'generation_config.json': { num_beams: 4, typical_p: 1, top_k: 'many' } },
    /^warning: .*hold num_beams, top_k as/,
  ],
  [
    { 'modules.json': MODULES, '1_Pooling/config.json': { pooling_mode: 'mean' } },
    /^warning: .*leaves out 2_Dense of/,
  ],
  [
    { 'modules.json': MODULES.slice(0, 2), '1_Pooling/config.json': { pooling_mode_max_tokens: true } },
    /^warning: .*leaves out 1_Pooling of/,
  ],
  [
    { 'additional_chat_templates/a b.jinja': 'x', 'additional_chat_templates/a-b.jinja': 'y' },
    /^warning: .*template "a-b"/,
  ],
  [{ 'tokenizer_config.json': '{"eos_token": ' }, /^error: .*tokenizer_config\.json is not valid JSON/],
  [
    { 'config.json': { model_type: 'llama', vocab_size: 1000 } },
    /^error: .*has 1024 tokens, and the model has 1000/,
  ],
])('what a GGUF cannot take of %j is said', async (write, message) => {
  expect(messages(await describeFolder(build({ write })))).toEqual([expect.stringMatching(message)]);
});

test('pooling goes into a GGUF and comes back', async () => {
  const pooling = { pooling_mode_mean_tokens: false, pooling_mode_lasttoken: true };
  const write = { 'modules.json': MODULES.toSpliced(2, 1), '1_Pooling/config.json': pooling };
  const { out, warnings } = await toGguf(build({ write }));
  const { gguf } = await openModel(out);
  expect([gguf.get('llama.pooling_type').decode(), warnings]).toEqual([3, []]);
  expect(JSON.parse(await fileOf(gguf, '1_Pooling/config.json'))).toMatchObject({
    ...pooling,
    word_embedding_dimension: 128,
  });
});

test('the size label of experts is their number, and the size with one of them', async () => {
  const model = await openModel(fixture('models/qwen3_moe'));
  const weights = [
    { name: 'model.embed_tokens.weight', shape: { rows: 1e5, columns: 1e3 } },
    { name: 'model.layers.0.mlp.experts.up_proj', shape: { rows: 8e6, columns: 1e3 } },
  ];
  const { metadata } = await describeGeneral({ ...model, weights, config: { num_experts: 8 } }, 'qwen3moe');
  expect(metadata['general.size_label']).toBe('8x1.1B');
});
