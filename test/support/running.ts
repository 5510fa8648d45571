import { cpSync } from 'node:fs';
import path from 'node:path';

import { openValues } from '../../src/checkpoint/checkpoint';
import { weightNamed } from '../../src/loading/model';
import { runnable } from '../../src/loading/network';
import { openModel, openWholeModel } from '../../src/loading/open';
import { finalStates, loadHead } from '../../src/model/stream';
import { readAll } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { f32, fixture, loadTensors, put, readJson, root, saveTensors } from './files.mjs';
import { scratch } from './harness';
import { normals } from './synthetic.mjs';

export const SAMPLE = path.join(root, 'media/sample');

/** What transformers computed for a fixture model, and its two sequences as a .jsonl file. */
export function referenceOf(model, kind = 'models') {
  const folder = fixture(kind, model);
  const answers = loadTensors(path.join(folder, 'reference.safetensors'));
  const sequences = rowsOf(answers.input_ids.data, answers.input_ids.shape[1]);
  return { answers, sequences, file: saveIds(sequences), folder };
}

export const saveIds = (sequences) =>
  put(
    path.join(scratch(), 'ids.jsonl'),
    sequences.map((ids) => JSON.stringify({ input_ids: ids })).join('\n'),
  );

/** A copy of a model with another config, other tensors, or both. */
export function altered(source, { config = (same) => same, tensors = (same) => same }) {
  const folder = scratch();
  cpSync(source, folder, { recursive: true });
  put(path.join(folder, 'config.json'), config(readJson(path.join(source, 'config.json'))));
  saveTensors(
    path.join(folder, 'model.safetensors'),
    tensors(loadTensors(path.join(source, 'model.safetensors'))),
  );
  return folder;
}

/** A fixture model with the sample's tokenizer, and a row for each of its tokens. */
export function withSampleTokenizer(source, changes = {}) {
  const vocabulary = { vocab_size: 1024, vocab_size_per_layer_input: 1024 };
  const folder = altered(source, {
    config: (config) =>
      config.text_config
        ? { ...config, text_config: { ...config.text_config, ...vocabulary } }
        : { ...config, ...vocabulary, ...changes },
    tensors(tensors) {
      const tables = Object.keys(tensors).filter((name) =>
        /embed_tokens|lm_head|wte|backbone\.embedding/.test(name),
      );
      for (const [seed, name] of tables.entries())
        tensors[name] = f32(
          [1024, tensors[name].shape[1]],
          normals(1024 * tensors[name].shape[1], seed + 1).map((z) => 0.3 * z),
        );
      return tensors;
    },
  });
  for (const file of ['tokenizer.json', 'tokenizer_config.json'])
    cpSync(path.join(SAMPLE, file), path.join(folder, file));
  return folder;
}

/** Of all the sequences, end to end. */
export async function logitsOf(folder, sequences, hooks) {
  return logitsIn({ ...runnable(await openWholeModel(folder)), hooks }, sequences);
}

export async function logitsIn(network, sequences) {
  using finals = await finalStates(
    network,
    sequences.map((ids) => Uint32Array.from(ids)),
    {},
  );
  using head = await loadHead(network);
  return finals.flatMap((x) => [...scoped(() => head.decoder().logits(x).toArray())]);
}

/** The rows that reach a weight. */
export async function inputsOf(folder, sequences, weight) {
  const rows = [];
  const input = (weights, x) => (
    weights.includes(weight) && rows.push(...rowsOf(x.toArray(), x.shape.columns)),
    x
  );
  await logitsOf(folder, sequences, { input });
  return rows;
}

export const rowsOf = (values, width) =>
  Array.from({ length: values.length / width }, (_, row) => [
    ...values.slice(row * width, (row + 1) * width),
  ]);

export function softmax(logits) {
  const total = logits.reduce((sum, logit) => sum + Math.exp(logit), 0);
  return logits.map((logit) => Math.exp(logit) / total);
}

/** What a tensor of any checkpoint decodes to. */
export async function valuesIn(checkpoint, name) {
  using opened = await openValues(weightNamed(await openModel(checkpoint), name));
  using values = await readAll(opened.values);
  return values.toArray();
}
