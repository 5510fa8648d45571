/** However a checkpoint was saved, it opens as the model that transformers would load. */

import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { untied } from '../../src/loading/head';
import { openModel } from '../../src/loading/open';
import { f32, fixture, loadTensors, readJson } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { altered, logitsOf, referenceOf, withSampleTokenizer } from '../support/running';

const outFor = (name = 'out') => path.join(scratch(), name);
const namesIn = ({ tensors }) => tensors.map(({ name }) => name);
const warningsOf = ({ problems }) => problems.map(({ message }) => message).join('\n');
const renamed = (rename) => (tensors) =>
  Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [rename(name), tensor]));

test.each([
  ['torch.compile', (name) => `_orig_mod.${name}`],
  ['torch.compile, layer by layer', (name) => name.replace(/layers\.\d+\./, '$&_orig_mod.')],
  ['DistributedDataParallel', (name) => `module.${name}`],
  ['PEFT', (name) => `base_model.model.${name}`],
  ['two of them', (name) => `module._orig_mod.${name}`],
  ['a bare decoder', (name) => name.replace(/^model\./, '')],
])('the names left by %s give the same model, and the same result', async (_, rename) => {
  const { answers, sequences, folder } = referenceOf('llama');
  const source = altered(folder, { tensors: renamed(rename) });
  expectClose(await logitsOf(source, sequences), answers.logits.data, 1e-4);
  const written = async (own) => {
    const { out, layout } = await engine().quantize({ path: own, out: outFor(), format: 'int8' });
    return [layout, loadTensors(path.join(out, 'model.safetensors'))];
  };
  expect(await written(source)).toEqual(await written(folder));
});

describe('a config that ties the head, over a stored head', () => {
  const withHead = (change) =>
    altered(withSampleTokenizer(fixture('models/llama-tied')), {
      tensors(tensors) {
        const { shape, data } = tensors['model.embed_tokens.weight'];
        return { ...tensors, 'lm_head.weight': f32(shape, change(data.slice())) };
      },
    });

  test('one that differs is used and kept, with a warning', async () => {
    const { answers, sequences, folder } = referenceOf('llama');
    const source = altered(folder, { config: (config) => ({ ...config, tie_word_embeddings: true }) });
    expectClose(await logitsOf(source, sequences), answers.logits.data, 1e-4);
    expect(warningsOf(await engine().check({ path: source }))).toMatch(
      /lm_head.weight differs .* "tie_word_embeddings": false/,
    );
    const { out } = await engine().quantize({ path: source, out: outFor(), format: 'int8' });
    expect(readJson(path.join(out, 'config.json')).tie_word_embeddings).toBe(false);
  });

  test('one changed number in its middle is enough to reach the GGUF', async () => {
    const source = withHead((data) => data.fill(1, data.length / 2, data.length / 2 + 1));
    expect(namesIn(await engine().quantize({ path: source, out: outFor('model.gguf') }))).toContain(
      'output.weight',
    );
  });

  test('an equal one is counted and stored once', async () => {
    const source = withHead((same) => same);
    const inspection = await engine().inspect({ path: source });
    const plain = await engine().inspect({ path: withSampleTokenizer(fixture('models/llama-tied')) });
    expect([inspection.parameters, inspection.problems]).toEqual([plain.parameters, []]);
    expect(namesIn(await engine().quantize({ path: source, out: outFor(), format: 'int8' }))).toEqual(
      namesIn(plain),
    );
  });
});

test.each([
  ['all of it', /^mtp\./, /has no draft layer, though its config announces one/],
  ['a part', /^mtp\.fc/, /only part of its draft layer: mtp.fc.weight is missing/],
])('check finds a draft layer that lacks %s, and a GGUF then announces none', async (_, lost, message) => {
  const source = altered(withSampleTokenizer(fixture('releases/qwen3_5_moe')), {
    tensors: (tensors) => Object.fromEntries(Object.entries(tensors).filter(([name]) => !lost.test(name))),
  });
  expect(warningsOf(await engine().check({ path: source }))).toMatch(message);
  const { out } = await engine().quantize({ path: source, out: outFor('model.gguf'), format: 'q8_0' });
  const { metadata } = await engine().inspect({ path: out });
  expect(metadata.filter(({ key }) => /block_count|nextn/.test(key))).toEqual([
    { key: 'qwen35moe.block_count', value: '2' },
  ]);
});

test('a model with no draft layer gains none when an adapter unties its head', async () => {
  const model = await openModel(fixture('models/qwen3_5'));
  expect([model.architecture.draft, untied(model).architecture.draft]).toEqual([undefined, undefined]);
});
