/** Indexes that disagree with the shards beside them. */

import { existsSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { openCheckpoint } from '../../src/checkpoint/open';
import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { f32, loadTensors, put, readJson, saveTensors } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { shardedSample } from '../support/shards';

const INDEX = 'model.safetensors.index.json';
const FIRST = 'model-00001-of-00002.safetensors';
const SECOND = 'model-00002-of-00002.safetensors';

const problem = (severity, message) => ({ severity, message: expect.stringMatching(message) });

function indexForThree(folder, others = {}) {
  const names = Object.keys(readJson(path.join(folder, INDEX)).weight_map);
  const pairs = names.map((name, index) => [name, `model-0000${(index % 3) + 1}-of-00003.safetensors`]);
  put(path.join(folder, INDEX), { weight_map: { ...Object.fromEntries(pairs), ...others } });
  return folder;
}

test('whole shards under a left-over index open, and the index is blamed', async () => {
  const folder = indexForThree(shardedSample());
  for (const given of [folder, path.join(folder, INDEX), path.join(folder, SECOND)])
    expect(await openCheckpoint(given)).toMatchObject({
      path: folder,
      config: { model_type: 'llama' },
      weights: { length: 56 },
      missing: [],
      problems: [problem('warning', /index.json is left over.*3 files.*uses model-00001-of-00002/)],
    });
});

test('under a left-over index, a shard that is really missing is the one asked for', async () => {
  const folder = indexForThree(shardedSample());
  rmSync(path.join(folder, FIRST));
  const { missing, problems } = await openCheckpoint(folder);
  expect(missing).toEqual([{ file: path.join(folder, FIRST), tensors: [] }]);
  expect(problems).toEqual([
    problem('warning', /left over/),
    problem('error', /00001-of-00002.* is missing/),
  ]);
});

test('a left-over index still brings the draft layer that it names', async () => {
  const folder = indexForThree(shardedSample(), { 'mtp.fc.weight': 'mtp.safetensors' });
  saveTensors(path.join(folder, 'mtp.safetensors'), { 'mtp.fc.weight': f32([1], [1]) });
  expect((await openCheckpoint(folder)).weights).toHaveLength(57);
});

test('a download in progress is not taken for the older save beside it', async () => {
  const folder = indexForThree(shardedSample());
  saveTensors(path.join(folder, 'model-00001-of-00003.safetensors'), { a: f32([1], [1]) });
  expect((await openCheckpoint(folder)).missing).toHaveLength(2);
});

test.each(['{"weight_map": {"a', '{}'])('the index %s does not hide whole shards', async (text) => {
  const folder = shardedSample();
  put(path.join(folder, INDEX), text);
  expect(await openCheckpoint(folder)).toMatchObject({
    config: { model_type: 'llama' },
    weights: { length: 56 },
    problems: [problem('warning', /index.json .* goes by the names of the shards/)],
  });
});

test('a shard whose index is refused says that it has lost its config', async () => {
  const folder = shardedSample();
  const elsewhere = path.join(scratch(), FIRST);
  renameSync(path.join(folder, FIRST), elsewhere);
  symlinkSync(elsewhere, path.join(folder, FIRST));
  expect((await openCheckpoint(path.join(folder, SECOND))).problems).toEqual([
    problem('warning', /outside the model's folder.*without its folder's config/),
  ]);
});

test.each([
  ['a tensor in the other shard', { 'model.embed_tokens.weight': SECOND }, problem('warning', /out of date/)],
  ['a tied head', { 'lm_head.weight': SECOND }, problem('warning', /out of date/)],
  ['a draft layer', { 'mtp.fc.weight': SECOND }, problem('warning', /out of date/)],
  [
    'a tensor that no shard has',
    { 'model.layers.0.mlp.up_proj.bias': SECOND },
    problem('error', /different saves/),
  ],
])('an index that promises %s', async (_, promised, expected) => {
  expect((await openCheckpoint(shardedSample(promised))).problems).toEqual([expected]);
});

test('of a tensor in two shards, the index says which counts', async () => {
  const folder = shardedSample();
  const name = 'model.embed_tokens.weight';
  saveTensors(path.join(folder, SECOND), {
    ...loadTensors(path.join(folder, SECOND)),
    [name]: f32([1], [1]),
  });
  const { weights, problems } = await openCheckpoint(folder);
  expect(weights.find((weight) => weight.name === name).entries[0].file).toBe(path.join(folder, FIRST));
  expect(problems).toMatchObject([problem('warning', /is in both/)]);
  rmSync(path.join(folder, INDEX));
  expect((await openCheckpoint(folder)).problems).toMatchObject([problem('error', /no index says which/)]);
});

test('without its mtp.safetensors a model runs, and each copy says what it lacks', async () => {
  const folder = shardedSample({ 'mtp.fc.weight': 'mtp.safetensors' });
  expect((await openCheckpoint(folder)).missing).toEqual([
    { file: path.join(folder, 'mtp.safetensors'), tensors: ['mtp.fc.weight'] },
  ]);
  expect(runnable(await openModel(folder)).parameters.size).toBe(56);
  for (const [job, name, options] of [
    ['quantize', 'out', { format: 'int8' }],
    ['quantize', 'out.gguf', { format: 'q8_0' }],
    ['dequantize', 'dense', { dtype: 'bf16' }],
  ]) {
    const out = path.join(scratch(), name);
    const { problems } = await engine()[job]({ path: folder, out, ...options });
    expect(problems).toContainEqual(problem('warning', /mtp.safetensors is missing.*lacks the draft layer/));
    expect(existsSync(out)).toBe(true);
  }
});

test('a layer past the last is a draft layer only if the config has one', async () => {
  const folder = shardedSample({ 'model.layers.6.eh_proj.weight': 'extra.safetensors' });
  expect((await openCheckpoint(folder)).problems).toMatchObject([{ severity: 'error' }]);
  const config = path.join(folder, 'config.json');
  put(config, { ...readJson(config), num_nextn_predict_layers: 1 });
  expect((await openCheckpoint(folder)).problems).toMatchObject([{ severity: 'warning' }]);
});

test('without a shard of the model itself nothing is written, and running blames the shard', async () => {
  const folder = shardedSample({ 'mtp.fc.weight': SECOND });
  rmSync(path.join(folder, SECOND));
  const out = path.join(scratch(), 'out');
  await expect(engine().quantize({ path: folder, out })).rejects.toThrow(`${SECOND} is missing`);
  await expect(engine().dequantize({ path: folder, out, dtype: 'bf16' })).rejects.toThrow(
    `${SECOND} is missing`,
  );
  const model = await openModel(folder);
  expect(() => runnable(model)).toThrow(`${SECOND}, which is missing`);
});
