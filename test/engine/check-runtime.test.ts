import { readFileSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { fixture, put } from '../support/files.mjs';
import { cli, engine, scratch } from '../support/harness';
import { altered, SAMPLE } from '../support/running';
import { saveLlama } from '../support/synthetic.mjs';

async function verdict(model, runtime, severity = 'error') {
  const { problems } = await engine().check({ path: model, runtime });
  return problems.flatMap((problem) => (problem.severity === severity ? problem.message : [])).join('\n');
}

const made = async (source, recipe, name = 'out') =>
  (await engine().quantize({ path: source, out: path.join(scratch(), name), ...recipe })).out;

const withIgnore = (folder, change) =>
  altered(folder, {
    config: ({ quantization_config: own, ...config }) => ({
      ...config,
      quantization_config: { ...own, ignore: change(own.ignore) },
    }),
  });

describe("other tools' checkpoints", () => {
  test.each([
    ['ct-w4a16', 'vllm', /^$/],
    ['ct-w8a8', 'vllm', /^$/],
    ['ct-fp8-block', 'vllm', /^$/],
    ['ct-nvfp4', 'vllm', /^$/],
    ['ct-w4a16-asym', 'transformers', /^$/],
    ['ct-w3a16', 'transformers', /^$/],
    ['original', 'mlx', /^$/],
    ['mlx-affine4', 'mlx', /^$/],
    ['mlx-affine4', 'quantlens', /^$/],
    ['ct2025-actorder', 'vllm', /activation order/],
    ['mlx-affine4', 'vllm', /does not read its layout, mlx\. It opens in MLX, Quantlens\./],
    ['original', 'llama.cpp', /does not read its layout, safetensors.*--runtime llama\.cpp/],
  ])('%s in %s', async (name, runtime, expected) => {
    expect(await verdict(fixture('layouts', name), runtime)).toMatch(expected);
  });

  test('get a warning where the table cannot tell', async () => {
    expect(await verdict(fixture('layouts', 'gptq-4bit'), 'vllm', 'warning')).toMatch(
      /has not checked its formats/,
    );
    const unknown = altered(SAMPLE, { config: (config) => ({ ...config, model_type: 'novel' }) });
    expect(await verdict(unknown, 'vllm', 'warning')).toMatch(/does not know the architecture .*\(novel\)/);
  });
});

describe('a compressed-tensors folder', () => {
  test('whose fused weights differ fails for vLLM alone, with the exit code and JSON of check', async () => {
    const out = await made(saveLlama(scratch(), { layers: 1 }), {
      overrides: [{ pattern: 'k_proj', format: 'int8' }],
    });
    const { status, json } = cli('check', out, '--runtime', 'vllm', '--json');
    expect(status).toBe(1);
    expect(json).toMatchObject({
      runtime: 'vllm',
      problems: [
        { severity: 'error', message: expect.stringMatching(/needs one format for .*k_proj.* and .*q_proj/) },
      ],
    });
    expect(await verdict(out, 'transformers')).toBe('');
  });

  test("is held to each runtime's rules for experts", async () => {
    const source = saveLlama(scratch(), {
      layers: 1,
      width: 128,
      hidden: 128,
      experts: 2,
      perToken: 1,
    });
    const [fp8, uint4] = [await made(source, { format: 'fp8' }), await made(source, { format: 'uint4' })];
    expect(await verdict(fp8, 'vllm')).toMatch(/FP8 experts without FP8 activations/);
    expect(await verdict(fp8, 'transformers')).toBe('');
    expect(await verdict(uint4, 'vllm')).toBe('');
    expect(await verdict(uint4, 'transformers')).toMatch(/zero points/);
  });

  test('must have its tower under "ignore", and no quantized module there', async () => {
    const out = await made(fixture('families', 'qwen3_vl'), { format: 'int8' });
    expect(await verdict(out, 'vllm')).toBe('');
    expect(
      await verdict(
        withIgnore(out, () => ['lm_head']),
        'vllm',
      ),
    ).toMatch(/look for scales for .*visual/);
    expect(
      await verdict(
        withIgnore(out, (own) => [...own, 're:.*o_proj']),
        'vllm',
      ),
    ).toMatch(/take .*o_proj.* for floats/);
  });
});

test('a GGUF needs an architecture, keys and types that llama.cpp has', async () => {
  const file = await made(SAMPLE, { format: 'q8_0' }, 'out.gguf');
  const patched = (text, change) => {
    const bytes = readFileSync(file);
    change(bytes, bytes.indexOf(text), text.length);
    return put(path.join(scratch(), 'patched.gguf'), bytes);
  };
  const misspelled = (text) => patched(text, (bytes, start, length) => bytes.write('X', start + length - 1));
  // After a matrix's name come its number of dimensions and its two lengths.
  const retyped = patched('blk.1.attn_q.weight', (bytes, start, length) =>
    bytes.writeUInt32LE(133, start + length + 20),
  );

  expect(await verdict(file, 'llama.cpp')).toBe('');
  expect(await verdict(misspelled('llama.context_length'), 'llama.cpp')).toMatch(
    /lacks: llama\.context_length\./,
  );
  expect(await verdict(misspelled('tokenizer.ggml.merges'), 'llama.cpp')).toMatch(
    /lacks: tokenizer\.ggml\.merges\./,
  );
  expect(await verdict(misspelled('llama'), 'llama.cpp')).toMatch(/no architecture "llamX"/);
  expect(await verdict(retyped, 'llama.cpp')).toMatch(/no GGUF type 133, that of blk\.1\.attn_q\.weight/);
});
