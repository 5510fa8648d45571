/** Builds the folders that test/fixtures/saved-forms.py describes, and reads a GGUF as that script does. */

import { createHash } from 'node:crypto';
import { cpSync, rmSync } from 'node:fs';
import path from 'node:path';

import { encodeMetadata } from '../../src/checkpoint/containers/gguf/values';
import { openModel } from '../../src/loading/open';
import { describeGeneral } from '../../src/runtimes/llama-cpp/general';
import { describeTokenizer } from '../../src/runtimes/llama-cpp/tokenizer';
import { fixture, loadTensors, put, readJson, root, saveTensors } from './files.mjs';
import { engine, scratch } from './harness';

export const { probe: PROBE, forms: FORMS } = readJson(fixture('saved-forms.json'));

export function build({ base = 'media/sample', derive, pattern, patch = {}, rows, write = {} }) {
  const folder = path.join(scratch(), 'Model');
  const at = (name) => path.join(folder, name);
  cpSync(path.join(root, base), folder, { recursive: true });
  const save = (files) => Object.entries(files).forEach(([name, content]) => put(at(name), content));
  const change = (name, keys) => {
    const entries = Object.entries({ ...readJson(at(name)), ...keys });
    put(at(name), Object.fromEntries(entries.filter(([key]) => keys[key] !== null)));
  };
  if (derive) {
    save(derived(readJson(at('tokenizer.json')), derive, pattern));
    rmSync(at('tokenizer.json'));
  }
  for (const [name, keys] of Object.entries(patch)) change(name, keys);
  if (rows) {
    change('config.json', { vocab_size: readJson(at('config.json')).vocab_size + rows });
    const tensors = loadTensors(at('model.safetensors'));
    const { shape, data } = tensors['model.embed_tokens.weight'];
    const grown = new data.constructor(data.length + rows * shape[1]);
    grown.set(data);
    Object.assign(tensors['model.embed_tokens.weight'], { shape: [shape[0] + rows, shape[1]], data: grown });
    saveTensors(at('model.safetensors'), tensors);
  }
  save(write);
  return folder;
}

function derived({ model: { vocab, merges }, added_tokens: special }, name, pattern) {
  if (name === 'vocab.json')
    return {
      [name]: vocab,
      'merges.txt': ['#version: 0.2', ...merges.map((pair) => pair.join(' ')), ''].join('\n'),
    };
  const unprinted = [...Array(174).keys()].filter(
    (byte) => byte < 33 || (byte > 126 && byte < 161) || byte === 173,
  );
  const byteOf = (character) => unprinted[character.charCodeAt(0) - 256] ?? character.charCodeAt(0);
  const ranked = Object.keys(vocab)
    .sort((a, b) => vocab[a] - vocab[b])
    .map((token) => Buffer.from([...token].map(byteOf)).toString('base64'));
  if (name === 'tokenizer.model')
    return { [name]: ranked.map((token, rank) => `${token} ${rank}\n`).join('') };
  return {
    [name]: {
      config: { pattern, default_vocab_size: ranked.length, default_num_special_tokens: special.length },
      vocab: ranked.slice(special.length).map((token, rank) => ({ rank, token_bytes: token })),
      special_tokens: special.map(({ id, content }) => ({ rank: id, token_str: content })),
    },
  };
}

/** The sample as a form, with more special tokens from id 1024 on. */
export function withTokens(contents, { config = {}, settings = {}, write } = {}) {
  const added = [...['<|endoftext|>', ...contents].entries()].map(([index, content]) => [
    index && 1023 + index,
    { content, special: true },
  ]);
  const patch = {
    'config.json': config,
    'tokenizer_config.json': { added_tokens_decoder: Object.fromEntries(added), ...settings },
  };
  return { rows: contents.length, patch, write };
}

export async function toGguf(source) {
  const out = path.join(scratch(), 'Model.gguf');
  const { problems } = await engine().quantize({ path: source, out, format: 'f32' });
  return { out, warnings: problems.map(({ message }) => message) };
}

/** The same metadata, without the architecture's and without writing any tensor. */
export async function describeFolder(folder) {
  const model = await openModel(folder);
  const parts = [
    await describeGeneral(model, 'llama'),
    await describeTokenizer(model, { vocabSize: model.config.vocab_size }),
  ];
  return {
    values: new Map(parts.flatMap(({ metadata }) => encodeMetadata(metadata))),
    problems: parts.flatMap(({ problems }) => problems),
  };
}

const TYPES = { 4: 'UINT32', 5: 'INT32', 6: 'FLOAT32', 7: 'BOOL', 8: 'STRING', 9: 'ARRAY' };
const digest = (items) => createHash('sha256').update(items.join('\n')).digest('hex').slice(0, 16);

/** All but the architecture's. Ordinary tokens and merges are hashed, and other tokens listed by id. */
export function summarize(metadata) {
  const values = new Map(metadata);
  const [tokens, types, scores, merges] = ['tokens', 'token_type', 'scores', 'merges'].map((name) => {
    const list = values.get(`tokenizer.ggml.${name}`)?.decode();
    values.delete(`tokenizer.ggml.${name}`);
    return list;
  });
  const answer = {};
  for (const [key, value] of values)
    if (!/^(llama|quantlens)\./.test(key))
      answer[key] = `${TYPES[value.encoded.readUInt32LE()]} ${JSON.stringify(value.decode())}`;
  const ordinary = [];
  tokens.forEach((token, id) => {
    const line = `${token} ${types[id]}${scores ? ` ${Math.round(scores[id])}` : ''}`;
    if ([1, 6].includes(types[id])) ordinary.push(line);
    else answer[`token ${id}`] = line;
  });
  return { ...answer, 'ordinary tokens': digest(ordinary), ...(merges && { merges: digest(merges) }) };
}
