/** What the Quantize page asks of the engine before a run. */

import { statSync } from 'node:fs';
import path from 'node:path';

import { expect, onTestFinished, test, vi } from 'vitest';

import { put } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { startHub } from '../support/hub.mjs';
import { SAMPLE } from '../support/running';

const calibration = { sequences: 4, length: 128 };
const DOWN = 'model.layers.2.mlp.down_proj.weight';

test('a pin is solved from the scores, which are found again by the recipe alone', async () => {
  const draft = (fields) => ({
    path: SAMPLE,
    recipe: path.join(SAMPLE, 'unsaved.quantlens.json'),
    recipeText: JSON.stringify({ method: 'optimal-formats', bits: 4, calibration, ...fields }),
  });
  await engine().score(draft());
  const { allocate, frontier, compare } = engine();
  const free = await allocate(draft());
  const pinned = await allocate(draft({ overrides: [{ pattern: DOWN, format: 'grid8' }] }));
  expect(pinned.tensors.find(({ name }) => name === DOWN)).toMatchObject({ format: 'grid8', isPinned: true });
  expect(pinned.bitsPerWeight).toSatisfy((bits) => bits > 3.96 && bits <= 4);
  expect(pinned.predictedKl).toBeGreaterThan(free.predictedKl);

  const { path: reference, ...candidate } = draft();
  const text = { sequences: 2, length: 128 };
  const { candidates } = await compare({ reference, candidates: [candidate, { format: 'nf4' }], text });
  const { points, usual } = await frontier(draft());
  const predicted = [free, usual.find(({ format }) => format === 'nf4')].map(
    ({ predictedKl }) => predictedKl,
  );
  for (const [index, { kl }] of candidates.entries())
    expect(Math.abs(Math.log2(kl / predicted[index]))).toBeLessThan(1);
  const kls = points.map(({ predictedKl }) => predictedKl);
  expect(kls).toEqual(kls.toSorted((a, b) => b - a));

  const scoresOf = async (fields) => (await allocate(draft(fields))).scores;
  expect([
    await scoresOf({ bits: 3 }),
    await scoresOf({ calibration: { sequences: 2 } }),
    await scoresOf({ format: 'uint4' }),
  ]).toEqual(['exact', 'approximate', 'none']);
});

test('a model on the Hub is sized, fitted and costed without its weights', async () => {
  const hub = await startHub(SAMPLE);
  onTestFinished(hub.stop);
  vi.stubEnv('HF_ENDPOINT', hub.url);
  vi.stubEnv('HF_HOME', scratch());
  onTestFinished(() => vi.unstubAllEnvs());
  const { allocate, frontier, costs, plan } = engine();
  const recipe = { runtime: 'llama.cpp', method: 'auto', size: '700kB', context: 256, calibration };
  const request = { ...recipe, path: 'hf:owner/tiny' };

  const allocation = await allocate(request);
  expect(allocation).toMatchObject({ scores: 'none', predictedKl: undefined, runtime: 'llama.cpp' });
  expect(allocation.bytes).toSatisfy((bytes) => bytes > 690e3 && bytes <= 700e3);
  // 6 layers, keys and values, 2 heads of 32, in F16.
  expect(allocation.footprint.kvBytes).toBe(256 * 6 * 2 * 2 * 32 * 2);
  const { points, usual } = await frontier(request);
  const q8 = usual.find(({ format }) => format === 'q8_0');
  expect(Math.abs(points.at(-1).bytes - q8.bytes)).toBeLessThan(100);

  const out = put(path.join(scratch(), 'taken.gguf'), 'mine');
  const { efforts, replaces } = await costs({ ...request, out });
  expect([replaces, efforts.map(({ effort }) => effort)]).toEqual([true, ['quick', 'normal', 'thorough']]);
  expect(efforts[0].problems).toContainEqual({
    severity: 'error',
    message: expect.stringMatching(/already exists/),
  });
  const local = await plan({ ...recipe, path: SAMPLE, out, force: true });
  const [quick, normal, thorough] = (await costs({ ...request, out, force: true })).efforts;
  expect(normal.memoryBytes).toBe(local.memoryBytes);
  expect(quick.seconds).toBeLessThan(thorough.seconds);
  expect(hub.sent).toBeLessThan(statSync(path.join(SAMPLE, 'model.safetensors')).size / 2);
});
