/** Whatever a recipe asks for has an effect, or the plan says why not. */

import path from 'node:path';

import { expect, test } from 'vitest';

import { PRESETS } from '../../src/methods/presets';
import { engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

async function warningsOf({ out = 'out', ...request }) {
  const { problems } = await engine().plan({ path: SAMPLE, out: path.join(scratch(), out), ...request });
  return problems.flatMap(({ severity, message }) => (severity === 'warning' ? message : [])).join('\n');
}

const IS_UNUSED = /does nothing|is meant to have/;

test.each([
  [{ method: 'mr-gptq', format: 'nvfp4' }, /mxfp4 activations.*Add --activations mxfp4/],
  [
    { method: 'resq', format: 'int3:block=row', activations: 'int8' },
    /meant to have a uint4\S+ cache.*Add --kv /,
  ],
  [{ method: 'shmq', activations: 'int8:block=32' }, /Add --static-activations/],
  [{ method: 'cmpq', format: 'colmeans3' }, /outliers=0.0005/],
  [{ method: 'smoothquant', out: 'x.gguf' }, /int8 activations.*A GGUF holds weights only/],
  [{ format: 'grid4', scales: 'shrink' }, /stage shrink does nothing to grid4/],
  [{ format: 'int4', outliers: 'worst' }, /stage worst does nothing.*no outliers/],
  [{ method: 'slim-llm-plus', scales: 'search' }, /stage search does nothing.*learned clipping/],
  [{ method: 'gptq', format: 'int4:block=row', set: ['search=true'] }, /option gptq.search does nothing/],
  [{ method: 'mr-gptq', set: ['stride=0.02'] }, /option shrink.stride does nothing.*power of two/],
  [{ method: 'mixllm', bits: 5, set: ['share=0.5'] }, /option mixllm.share does nothing.*budget/],
  [{ method: 'coopq', set: ['score=lim', 'orders=9'] }, /option coopq.orders does nothing/],
  [{ transforms: [{ name: 'hadamard', size: 96 }], rounding: 'gptq' }, /no rotation of 96 fits/],
  [{ method: 'gptq', schedule: 'paper' }, /gptq has no schedule/],
  [{ format: 'int4', pure: true }, /--pure is for a GGUF/],
  [{ iq: false, out: 'x.gguf' }, /--no-iq.*no allocator/],
])('%j is told', async (request, message) => {
  expect(await warningsOf(request)).toMatch(message);
});

test.each([
  ...PRESETS.map(({ name }) => ({ method: name })),
  { method: 'auto', format: 'int4:block=row' },
  { method: 'mixllm', bits: 5 },
  { method: 'resq', format: 'int3:block=row', activations: 'none', kv: 'none' },
  { method: 'shmq', format: 'int4:block=32', activations: 'none' },
])('%j has nothing to be told', async (request) => {
  expect(await warningsOf(request)).not.toMatch(IS_UNUSED);
});
