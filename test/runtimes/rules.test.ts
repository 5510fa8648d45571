import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { openModel } from '../../src/loading/open';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { planModel } from '../../src/plan/model-plan';
import { commandLine } from '../../src/protocol/command-line';
import { fixture, readJson } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';
import { saveLlama } from '../support/synthetic.mjs';

const dense = () => saveLlama(scratch(), { layers: 1 });
const mixture = () => saveLlama(scratch(), { layers: 2, width: 128, hidden: 128, experts: 2, perToken: 1 });

const plan = async (model, recipe) => planModel(await openModel(model), resolveRecipe(recipe), 'folder');
const said = ({ problems }, severity) =>
  problems.flatMap((problem) => (problem.severity === severity ? problem.message : [])).join('\n');
const formatsOf = ({ tensors }, pattern) =>
  tensors.filter(({ name }) => pattern.test(name)).map(({ format }) => format);
const dryRun = (model, recipe, out = 'out') =>
  engine().plan({ path: model, out: path.join(scratch(), out), ...recipe });

describe('a named runtime', () => {
  test.each([
    ['vllm', 'out', 'compressed-tensors', 'int4', 'vllm'],
    ['transformers', 'out', 'compressed-tensors', 'uint4', 'transformers'],
    ['quantlens', 'out', 'quantlens', 'uint4', 'quantlens'],
    ['llama.cpp', 'out.gguf', 'gguf', 'q4_k_m', 'llama-cli'],
  ])(
    '%s brings its layout, its format and the line that runs the result',
    async (runtime, out, layout, format, program) => {
      const planned = await dryRun(SAMPLE, { runtime }, out);
      expect(planned).toMatchObject({ layout, format });
      expect([planned.command[0], planned.command.at(-1)]).toEqual([program, planned.out]);
      expect(said(planned, 'error')).toBe('');
    },
  );

  test('refuses a destination of the wrong kind', async () => {
    await expect(dryRun(SAMPLE, { runtime: 'llama.cpp' })).rejects.toThrow(/ends in \.gguf/);
    await expect(dryRun(SAMPLE, { runtime: 'vllm' }, 'out.gguf')).rejects.toThrow(/is a folder/);
  });

  test('is part of the command line that the editor copies', () => {
    const input = { path: 'm', runtime: 'vllm' };
    expect(commandLine({ name: 'check', input }, 'posix')).toBe('quantlens check m --runtime vllm');
    expect(commandLine({ name: 'quantize', input: { ...input, out: 'o' } }, 'posix')).toBe(
      'quantlens quantize m --runtime vllm --out o',
    );
  });

  test.each([
    ['vllm', { format: 'nf4' }, /compressed-tensors has no place for .* nf4/],
    ['vllm', { format: 'fp8' }, /FP8 experts without FP8 activations\. Add --activations fp8/],
    ['vllm', { format: 'int4', kv: 'uint4' }, /keys and values in uint4.*--kv fp8/],
    ['vllm', { format: 'mxfp4', transforms: ['hadamard'] }, /does not rotate the inputs of experts/],
    ['vllm', { method: 'slim-llm', format: 'int4' }, /mixes formats within a tensor/],
    ['vllm', { allocator: 'error', bits: 4, menu: ['int2', 'int3'] }, /too few formats of the menu/],
    ['transformers', { format: 'uint4' }, /experts that have zero points/],
    ['transformers', { format: 'nvfp4' }, /without their global scale/],
    [
      'transformers',
      { overrides: [{ pattern: 'layers.0.mlp.experts', format: 'int8' }] },
      /needs one format/,
    ],
  ])('%s refuses a mixture with %j before any work', async (runtime, recipe, reason) => {
    const out = path.join(scratch(), 'out');
    const calibration = { file: 'no such text' };
    const source = mixture();
    expect(said(await plan(source, { runtime, ...recipe }), 'error')).toMatch(reason);
    await expect(engine().quantize({ path: source, out, runtime, calibration, ...recipe })).rejects.toThrow(
      reason,
    );
  });

  test('vLLM refuses a rotation on a layer with a bias, and warns of tensor parallelism on any other', async () => {
    const recipe = { runtime: 'vllm', format: 'int8', transforms: ['hadamard'] };
    expect(said(await plan(fixture('models', 'qwen2'), recipe), 'error')).toMatch(/has a bias/);
    const unbiased = await plan(dense(), recipe);
    expect(said(unbiased, 'error')).toBe('');
    expect(said(unbiased, 'warning')).toMatch(/tensor parallelism/);
  });

  test('MXFP4 for vLLM comes with the warnings on SGLang and on activations', async () => {
    expect(said(await plan(dense(), { runtime: 'vllm', format: 'mxfp4' }), 'warning')).toMatch(
      /understates[^]*SGLang/,
    );
  });
});

describe("vLLM's own choice of a scheme", () => {
  const { weights, activations, refused } = readJson(fixture('vllm-schemes.json'));
  const pairs = weights.flatMap((format) => activations.map((input) => `${format} ${input}`));
  /** Here it crashes while it chooses, or takes a scheme that ignores the activations' format or whose kernel refuses the pair. */
  const MISLEADING = {
    linear: /^(int8 fp8|fp8\S* (int8.*|nvfp4|mxfp4)|fp8:block=64 none|mxfp4 (int8.*|nvfp4))$/,
    experts: /^(int4 (int8|fp8)|int8 fp8|fp8 (int8|nvfp4|mxfp4)|fp8:block=tensor .*|mxfp4 (int8.*|nvfp4))$/,
  };

  test.each([
    ['linear', dense, []],
    ['experts', mixture, [{ pattern: 'self_attn', format: 'keep' }]],
  ])('agrees with the table for %s', async (kind, save, overrides) => {
    const model = await openModel(save());
    const ours = [];
    for (const pair of pairs) {
      const [format, input] = pair.split(' ');
      const resolved = resolveRecipe({ runtime: 'vllm', format, activations: input, overrides });
      if (/not load in vLLM/.test(said(await planModel(model, resolved, 'folder'), 'error'))) ours.push(pair);
    }
    expect(ours).toEqual(pairs.filter((pair) => refused[kind].includes(pair) || MISLEADING[kind].test(pair)));
  });
});

describe('weights that vLLM fuses', () => {
  test('all get the widest override that any of them has, and the plan says so', async () => {
    const overrides = [
      { pattern: 'layers.0.*k_proj', format: 'int8' },
      { pattern: 'layers.0.*q_proj', format: 'int4:block=32' },
      { pattern: 'layers.1.mlp.experts.1.down', format: 'int8' },
    ];
    const planned = await dryRun(mixture(), { runtime: 'vllm', overrides });
    expect(formatsOf(planned, /layers\.0.*[qkv]_proj/)).toEqual(Array(3).fill('int8:block=row'));
    expect(formatsOf(planned, /layers\.1.*experts/)).toEqual(Array(6).fill('int8:block=row'));
    expect(formatsOf(planned, /layers\.0.*experts/)).toEqual(Array(6).fill('int4:block=64'));
    expect(said(planned, 'warning')).toMatch(/overrides also cover 7 tensors/);
    expect(said(planned, 'error')).toBe('');
  });

  test('are left as the overrides say if no runtime is named', async () => {
    const planned = await dryRun(dense(), { overrides: [{ pattern: 'k_proj', format: 'int8' }] });
    expect(new Set(formatsOf(planned, /[qkv]_proj/)).size).toBe(2);
    expect(said(planned, 'warning')).toMatch(/will not run in vLLM/);
  });

  test.each(['vllm', 'transformers'])(
    'share a format when a budget is spent for %s, with no format named',
    async (runtime) => {
      const out = path.join(scratch(), 'out');
      const result = await engine().quantize({ path: mixture(), out, runtime, allocator: 'error', bits: 5 });
      expect(new Set(formatsOf(result, /_proj/)).size).toBeGreaterThan(1);
      expect(said(await engine().check({ path: out, runtime }), 'error')).toBe('');
    },
  );

  test('a format that it cannot load leaves the menu, with a warning', async () => {
    const planned = await dryRun(mixture(), {
      runtime: 'vllm',
      allocator: 'error',
      bits: 9,
      menu: ['int4', 'fp8'],
    });
    expect(formatsOf(planned, /experts/).join()).not.toMatch(/fp8/);
    expect(formatsOf(planned, /o_proj/).join()).toMatch(/fp8/);
    expect(said(planned, 'warning')).toMatch(/does not load fp8 for tensors such as .*experts/);
  });
});

test("the editor's suggestions for a runtime are those that it loads", async () => {
  const suggested = async (runtime) =>
    (await engine().choices({ path: mixture(), runtime })).map(({ format }) => format.replace(/:.*/, ''));
  expect(await suggested('vllm')).toEqual(['int4', 'uint4', 'nvfp4', 'mxfp4', 'int8']);
  expect(await suggested('transformers')).toEqual(['int4', 'mxfp4', 'fp8', 'int8']);
});
