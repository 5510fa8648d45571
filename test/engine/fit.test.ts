import { statSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { overheadOf } from '../../src/plan/fit';
import { parseContext } from '../../src/protocol/fit';
import { parseSize } from '../../src/protocol/wording';
import { fixture } from '../support/files.mjs';
import { cli, engine, scratch } from '../support/harness';
import { architectureOfShape } from '../support/real-shapes';
import { SAMPLE } from '../support/running';

const calibration = { sequences: 2, length: 32 };
const request = (fields, name = 'out.gguf') => ({ path: SAMPLE, out: path.join(scratch(), name), ...fields });
const plan = (fields, name) => engine().plan(request(fields, name));
const messagesOf = ({ problems }, wanted) =>
  problems.filter(({ severity }) => severity === wanted).map(({ message }) => message);

/** What the sample takes in a format. */
const memoryIn = async (format, fields) => (await plan({ format, ...fields })).footprint.totalBytes;

test('a memory and a context are enough for a file that fills what the cache and the buffers leave', async () => {
  const fit = await memoryIn('q5_0', { context: 512 });
  const asked = request({ fit, context: 512, effort: 'quick', iq: false, calibration });
  const { out, method, footprint } = await engine().quantize(asked);
  const { weightBytes, kvBytes, bufferBytes, spareBytes } = footprint;
  expect(method).toBe('auto');
  expect(weightBytes).toBeGreaterThanOrEqual(statSync(out).size);
  expect(weightBytes + kvBytes + bufferBytes + spareBytes).toBe(fit);
  expect(spareBytes).toBeGreaterThanOrEqual(0);
  expect(spareBytes).toBeLessThan(0.01 * weightBytes);
});

test('each way out that a misfit suggests does fit, and its context is the longest', async () => {
  const asked = {
    fit: await memoryIn('q8_0', { context: 3072 }),
    context: 4096,
    method: 'rtn',
    allocator: 'error',
  };
  const [message] = messagesOf(await plan(asked), 'error');
  expect(message).toMatch(/weights take .*KV cache takes .* for 4,096 tokens in f16.*buffers take/);
  const suggested = (flag) => new RegExp(`--${flag} ([\\w.]*\\w)`).exec(message)[1];
  const context = Number(suggested('context'));
  for (const change of [{ fit: suggested('fit') }, { context }, { kvType: suggested('kv-type') }])
    expect(messagesOf(await plan({ ...asked, ...change }), 'error')).toEqual([]);
  for (const change of [{ fit: Math.floor(0.98 * parseSize(suggested('fit'))) }, { context: context + 256 }])
    expect(messagesOf(await plan({ ...asked, ...change }), 'error')).toHaveLength(1);
});

test('a dry run shows the parts, and says when the largest useful file leaves room', () => {
  const { out } = request();
  const { status, stdout, stderr } = cli(
    'quantize',
    SAMPLE,
    '--fit',
    '1GB',
    '--context',
    '1k',
    '--kv-type',
    'q8_0',
    '--out',
    out,
    '--dry-run',
  );
  expect(status).toBe(0);
  expect(stdout).toMatch(
    /llama\.cpp -c 1024 -ctk q8_0 -ctv q8_0.*\n.* weights\n.* KV cache, for 1,024 tokens in q8_0\n.* buffers\n.* left of 1\.00 GB/,
  );
  expect(stderr).toMatch(/largest useful weights .* leaves 9\d\d\.\d MB of 1\.00 GB unspent/);
});

test('a tied head counts twice in the types that llama.cpp rearranges', async () => {
  const copyIn = async (format) => {
    const { footprint, bytes, tensors } = await plan({ format, pure: true, context: 256 });
    return (footprint.weightBytes - bytes) / tensors.find(({ name }) => name === 'token_embd.weight').bytes;
  };
  expect([await copyIn('q4_0'), await copyIn('q8_0')]).toEqual([1, 0]);
});

test('the KV cache of Llama 3 8B is 128 KiB a token in every runtime', () => {
  const architecture = architectureOfShape('Llama 3 8B');
  for (const runtime of ['llama.cpp', 'vllm', 'transformers', 'mlx'])
    expect(overheadOf(architecture, runtime, { context: parseContext('8k') }).kvBytes).toBe(2 ** 30);
  expect(overheadOf(architecture, 'vllm', { kv: 'fp8' }).kvBytes).toBe(2 ** 29);
});

test.each([
  [{ kvType: 'fp8' }, 'out.gguf', /llama\.cpp has no KV cache in "fp8".*q8_0/],
  [{ kvType: 'q8_0', path: fixture('gguf/llama/f32.gguf') }, 'out.gguf', /multiple of 32.*f16, bf16, f32\.$/],
  [{ fit: 'lots' }, 'out.gguf', /"lots" is not a size/],
  [{ fit: '8GB', runtime: 'transformers' }, 'out', /expands quantized weights to 16 bits/],
  [{ fit: '8GB', runtime: 'quantlens' }, 'out', /a layer at a time/],
])('%j is refused', async (fields, name, message) => {
  await expect(plan({ calibration, ...fields }, name)).rejects.toThrow(message);
});
