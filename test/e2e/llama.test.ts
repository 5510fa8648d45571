/** Our GGUF files in stock llama.cpp, against our own tokenizer and forward pass. */

import { readdirSync } from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';

import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';

import { LLAMA_FOLDER } from '../../scripts/system.mjs';
import { openModel } from '../../src/loading/open';
import { tokenizerOf } from '../../src/loading/text';
import { fixture, put, readJson } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { widened } from '../support/llama-quantize';
import { altered, logitsOf, rowsOf, SAMPLE, softmax, withSampleTokenizer } from '../support/running';
import { build, withTokens } from '../support/saved-forms';

const PROSE = "The river's 1234 stones… «été» 日本語\n\n  for (i = 0; i < n; i++) { sum += x[i]; }";

let llama;

beforeAll(async () => {
  const { getLlama } = await import(
    pathToFileURL(path.join(LLAMA_FOLDER, 'node_modules/node-llama-cpp/dist/index.js')).href
  );
  llama = await getLlama({ gpu: false, build: 'never', skipDownload: true, logLevel: 'error' });
});

afterAll(() => llama?.dispose());

async function load(source, request) {
  const { out } = await engine().quantize({
    path: source,
    out: path.join(scratch(), 'model.gguf'),
    ...request,
  });
  const model = await llama.loadModel({ modelPath: out });
  onTestFinished(() => model.dispose());
  return { out, model };
}

/** The mean KL of llama.cpp's predictions from ours. */
async function disagreement(model, checkpoint, ids) {
  const context = await model.createContext({ contextSize: 64, threads: 1, flashAttention: false });
  const generateNext = { probabilities: true, options: { temperature: 1, topK: 0, topP: 1 } };
  const theirs = await context.getSequence().controlledEvaluate(ids.map((id) => [id, { generateNext }]));
  // If the garbage collector takes a context first, its model waits for it for ever.
  await context.dispose();
  const logits = await logitsOf(checkpoint, [ids]);
  const terms = rowsOf(logits, logits.length / ids.length).flatMap((row, position) =>
    softmax(row).map((p, id) => p * Math.log(p / theirs[position].next.probabilities.get(id))),
  );
  return terms.reduce((sum, term) => sum + term) / ids.length;
}

/** A fixture model with the sample's vocabulary, and with the values that llama.cpp takes for granted. */
const withTokenizer = (name) =>
  withSampleTokenizer(fixture('models', name), {
    query_pre_attn_scalar: readJson(fixture('models', name, 'config.json')).head_dim,
    ...(name === 'mistral' && { sliding_window: null }),
  });

test.each(readdirSync(fixture('models')).filter((name) => name !== 'opt'))(
  '%s predicts what its source does',
  async (name) => {
    const source = withTokenizer(name);
    const { model, out } = await load(source, { format: 'f32' });
    const ids = model.tokenize(PROSE).slice(0, 24);
    // llama.cpp keeps keys and values in F16.
    expect(await disagreement(model, source, ids)).toBeLessThan(1e-4);
    expectClose(await logitsOf(out, [ids]), await logitsOf(source, [ids]), 1e-4);
  },
);

test.each(readdirSync(fixture('families')))('%s predicts what its source does', async (name) => {
  const source = withSampleTokenizer(fixture('families', name));
  const { model } = await load(source, { format: 'f32' });
  const ids = Array.from({ length: 24 }, (_, place) => 5 + ((place * 389) % 1000));
  expect(await disagreement(model, source, ids)).toBeLessThan(3e-4);
});

test('a release of Qwen3.5, with its draft layer, predicts what its source does, and quantized what we say', async () => {
  const source = withSampleTokenizer(fixture('releases/qwen3_5_moe'));
  const plain = await load(source, { format: 'f32' });
  const ids = plain.model.tokenize(PROSE).slice(0, 24);
  expect(await disagreement(plain.model, source, ids)).toBeLessThan(1e-4);
  const calibration = { sequences: 2, length: 64 };
  const { model, out } = await load(source, { format: 'q4_0', method: 'gptq', calibration });
  expect(await disagreement(model, out, ids)).toBeLessThan((await disagreement(model, source, ids)) / 10);
});

test.each([
  ['byte-level BPE', SAMPLE],
  ['SentencePiece', fixture('gguf/llama/hf')],
])('%s gives the same tokens, from the folder and from the GGUF', async (_, source) => {
  const { model, out } = await load(source, { format: 'f16' });
  for (const checkpoint of [source, out])
    expect((await tokenizerOf(await openModel(checkpoint))).encode(PROSE)).toEqual(model.tokenize(PROSE));
});

test('llama.cpp stops at every stop token, and at no other', async () => {
  const tokens = ['<|a|>', '<|b|>', '<|im_end|>', '<|c|>'];
  const source = build(withTokens(tokens, { config: { eos_token_id: [0, 1026, 1025, 1024] } }));
  const { model } = await load(source, { format: 'bf16' });
  expect([...Array(1028).keys()].filter((id) => model.isEogToken(id))).toEqual([0, 1024, 1025, 1026]);
});

test('the chat template goes along', async () => {
  const [source, template] = [altered(SAMPLE, {}), '{% for m in messages %}{{ m.content }}{% endfor %}'];
  put(path.join(source, 'chat_template.jinja'), template);
  expect((await load(source, { format: 'bf16' })).model.fileInfo.metadata.tokenizer.chat_template).toBe(
    template,
  );
});

test('edited metadata loads, with the new template and stop token, and predicts as before', async () => {
  const [source, out] = [fixture('gguf/llama/f32.gguf'), path.join(scratch(), 'edited.gguf')];
  const template = '{% for m in messages %}{{ m.role }}: {{ m.content }}{{ eos_token }}{% endfor %}';
  const set = [
    { key: 'tokenizer.chat_template', value: template },
    { key: 'tokenizer.ggml.eos_token_id', value: '<s>' },
  ];
  await engine().metadata({ path: source, set, out });
  const model = await llama.loadModel({ modelPath: out });
  onTestFinished(() => model.dispose());
  expect(model.fileInfo.metadata.tokenizer.chat_template).toBe(template);
  expect(model.tokens.eosString).toBe('<s>');
  expect(await disagreement(model, source, model.tokenize(PROSE).slice(0, 24))).toBeLessThan(1e-4);
});

test.each([
  ...[
    'q8_0',
    'q4_0',
    'q4_1',
    'q5_0',
    'q5_1',
    'q2_k',
    'q3_k',
    'q4_k',
    'q5_k',
    'q6_k',
    'iq4_nl',
    'iq4_xs',
    'mxfp4',
    'nvfp4',
    'q4_k_m',
  ].map((format) => ({ format })),
  ...['iq1_s', 'iq1_m', 'iq2_xxs', 'iq2_xs', 'iq2_m', 'iq3_xxs', 'iq3_s'].map((format) => ({
    format,
    pure: true,
  })),
  { format: 'iq2_xs', method: 'gptq', calibration: { sequences: 4, length: 128 } },
  { format: 'nvfp4', method: 'gptq', calibration: { sequences: 4, length: 128 } },
  { format: 'q4_0', splitSize: 200_000 },
  { format: 'q2_k', method: 'gptq', calibration: { sequences: 4, length: 128 } },
])('%o runs as we decode it', async (request) => {
  const { model, out } = await load(SAMPLE, { pure: !request.format.endsWith('_m'), ...request });
  // llama.cpp rounds activations to 8 bits for these types.
  expect(await disagreement(model, out, model.tokenize(PROSE).slice(0, 24))).toBeLessThan(5e-4);
});

// A global scale that llama.cpp ignored would make a weight thousands of times too large.
test.each(['models/gpt2', 'models/qwen2', 'models/qwen3_moe', 'models/qwen3_5', 'families/gemma4-moe'])(
  'NVFP4 of %s runs as we decode it',
  async (name) => {
    const source = widened(fixture(name));
    const { model, out } = await load(source, { format: 'nvfp4', pure: true });
    const ids = model.tokenize(PROSE).slice(0, 12);
    expect(await disagreement(model, out, ids)).toBeLessThan((await disagreement(model, source, ids)) / 5);
  },
);
