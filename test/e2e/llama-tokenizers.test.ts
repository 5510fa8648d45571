/** Each family's tokenizer in stock llama.cpp, against Hugging Face's library on the source. */

import path from 'node:path';
import { pathToFileURL } from 'node:url';

import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';

import { LLAMA_FOLDER } from '../../scripts/system.mjs';
import { encodeMetadata } from '../../src/checkpoint/containers/gguf/values';
import { planGguf } from '../../src/checkpoint/containers/gguf/writer';
import { asGguf, CAMEL_CASE, FAMILIES, idsOf, modelOf, TRICKY } from '../support/family-tokenizers';
import { put } from '../support/files.mjs';
import { scratch } from '../support/harness';

let llama;

beforeAll(async () => {
  const { getLlama } = await import(
    pathToFileURL(path.join(LLAMA_FOLDER, 'node_modules/node-llama-cpp/dist/index.js')).href
  );
  // node-llama-cpp logs an error when it cannot size a model that has no weights.
  llama = await getLlama({ gpu: false, build: 'never', skipDownload: true, logLevel: 'fatal' });
});

afterAll(() => llama?.dispose());

async function loadVocabulary(source) {
  const { gguf } = await asGguf(source);
  const values = new Map([...encodeMetadata({ 'general.architecture': 'llama' }), ...gguf]);
  const modelPath = put(path.join(scratch(), 'vocabulary.gguf'), planGguf(values, []).header);
  const model = await llama.loadModel({ modelPath, vocabOnly: true });
  onTestFinished(() => model.dispose());
  return model;
}

test.each(Object.entries(FAMILIES))('%s gives the same ids', async (_, family) => {
  const source = modelOf(family);
  const text = family.name === 'kimi-k2' ? TRICKY : TRICKY + CAMEL_CASE;
  expect((await loadVocabulary(source)).tokenize(text)).toEqual(await idsOf(source, text));
});

test("Gemma 4's markers of thoughts are printed, and those of turns are not", async () => {
  const special = ['<bos>', '<|turn>', '<|channel>'];
  const model = await loadVocabulary(modelOf(FAMILIES['Gemma 4'], special, { bos_token: '<bos>' }));
  expect(model.detokenize(model.tokenize('<|turn><|channel>paid', true))).toBe('<|channel>paid');
});

test.each([
  ['GLM-4 MoE', ['<|endoftext|>', '<|user|>', '<|observation|>'], ['[gMASK]', '<|assistant|>']],
  ['gpt-oss', ['<|return|>', '<|call|>', '<|endoftext|>'], ['<|end|>', '<|start|>']],
  ['Gemma 4', ['<eos>', '<turn|>', '<|tool_response>'], ['<bos>', '<|turn>']],
])('%s stops at %j', async (family, stops, others) => {
  const special = [...stops, ...others];
  const model = await loadVocabulary(
    modelOf(FAMILIES[family], special, { eos_token: stops[0], bos_token: others[0] }),
  );
  expect(special.filter((_, id) => model.isEogToken(id))).toEqual(stops);
});
