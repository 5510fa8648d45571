/** What `--fit` expects llama.cpp to allocate, against the buffers that llama.cpp lays out. */

import path from 'node:path';
import { pathToFileURL } from 'node:url';

import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';

import { LLAMA_FOLDER } from '../../scripts/system.mjs';
import { GGML_TYPES } from '../../src/formats/ggml';
import { overheadOf } from '../../src/plan/fit';
import { scratch } from '../support/harness';
import { REAL_SHAPES, saveShape } from '../support/real-shapes';

const load = (file) =>
  import(pathToFileURL(path.join(LLAMA_FOLDER, 'node_modules/node-llama-cpp/dist', file)).href);

let llama;
let Simulator;

beforeAll(async () => {
  const { getLlama } = await load('index.js');
  llama = await getLlama({ gpu: false, build: 'never', skipDownload: true, logLevel: 'error' });
  Simulator = (await load('gguf/insights/GgufInsights.js')).GgufInsightsSimulatorSession;
});

afterAll(() => llama?.dispose());

/** It has llama.cpp make a model and a context with `no_alloc`, so that any size takes no memory. */
function simulate(file) {
  const session = new Simulator(llama);
  onTestFinished(() => session.dispose());
  return async (context, kvType) => {
    const { cpuRam } = await session.estimateContextResources({
      modelSource: file,
      gpuLayers: 0,
      contextSize: context,
      batchSize: 512,
      sequences: 1,
      kvCacheKeyType: GGML_TYPES[kvType]?.id,
      kvCacheValueType: GGML_TYPES[kvType]?.id,
    });
    return cpuRam;
  };
}

const CACHES = [
  { context: 2000, kvType: 'f16' },
  { context: 32768, kvType: 'f16' },
  { context: 131072, kvType: 'q8_0' },
];

test.each(Object.keys(REAL_SHAPES))('the cache and buffers of %s are within 10%', async (name) => {
  const { file, architecture } = saveShape(path.join(scratch(), 'model.gguf'), name);
  const reported = simulate(file);
  for (const cache of CACHES) {
    const { kvBytes, bufferBytes } = overheadOf(architecture, 'llama.cpp', cache);
    const error = (kvBytes + bufferBytes) / (await reported(cache.context, cache.kvType)) - 1;
    expect(Math.abs(error), JSON.stringify(cache)).toBeLessThan(0.1);
  }
});
