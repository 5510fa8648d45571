import { readdirSync, statSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { openValues } from '../../src/checkpoint/checkpoint';
import { mlxWriter } from '../../src/checkpoint/layouts/mlx/writer';
import { openModel } from '../../src/loading/open';
import { Rounder } from '../../src/engine/quantize/rounding';
import { findWeight, folderName } from '../../src/loading/model';
import { readAll } from '../../src/tensor/matrix';
import { bytesOf, fixture, loadHeader, loadTensors, readJson } from '../support/files.mjs';
import { engine, expectClose, planOf, scratch } from '../support/harness';
import { altered, logitsOf, saveIds, valuesIn } from '../support/running';
import { saveLlama, saveSparseLlama } from '../support/synthetic.mjs';

const MIXTURE = { layers: 1, width: 64, hidden: 64, kv: 32, vocabulary: 64, experts: 4, perToken: 2 };
const IDS = [[1, 7, 30, 4, 19, 42, 11, 25]];

const forMlx = (source, recipe) => ({
  path: source,
  out: path.join(scratch(), 'out'),
  runtime: 'mlx',
  ...recipe,
});

async function written(source, recipe) {
  const result = await engine().quantize(forMlx(source, recipe));
  const file = path.join(result.out, 'model.safetensors');
  return { ...result, file, config: readJson(path.join(result.out, 'config.json')) };
}

const describeTensors = (file) =>
  Object.fromEntries(
    Object.entries(loadTensors(file)).map(([name, { dtype, shape }]) => [name, `${dtype} ${shape}`]),
  );

const messagesOf = ({ problems }, severity) =>
  problems
    .filter((problem) => problem.severity === severity)
    .map(({ message }) => message)
    .join('\n');

async function numbersOf(opening) {
  using opened = await opening;
  using values = await readAll(opened.values);
  return values.toArray();
}

describe('against what MLX made', () => {
  test('each mode decodes as in MLX, and packs back to the same bytes and config', async () => {
    const folder = fixture('mlx', 'modes');
    const stored = loadTensors(path.join(folder, 'model.safetensors'));
    const expected = loadTensors(path.join(folder, 'expected.safetensors'));
    const { weights, config } = await openModel(folder);
    expect(weights.map(({ name }) => name).sort()).toEqual(Object.keys(expected).sort());
    for (const weight of weights) {
      expectClose(await valuesIn(folder, weight.name), expected[weight.name].data, 1e-6);
      using loaded = await weight.load();
      const bytes = mlxWriter.serialize(loaded, weight);
      mlxWriter.entries(weight).forEach(({ name, dtype, dimensions }, index) => {
        expect([dtype, dimensions], name).toEqual([stored[name].dtype, stored[name].shape]);
        expect(Buffer.from(bytes[index]).equals(bytesOf(stored[name].data)), name).toBe(true);
      });
      expect(mlxWriter.quantizationConfig([weight], [])).toEqual(
        config.quantization[weight.name.replace('.weight', '')],
      );
    }
  });

  test.each(['qwen3_5_moe', 'gpt_oss-mxfp4', 'deepseek_v3', 'nemotron_h'])(
    "mlx-lm's %s runs here as it does there",
    async (family) => {
      const folder = fixture('mlx', family);
      const { logits } = loadTensors(path.join(folder, 'expected.safetensors'));
      expectClose(await logitsOf(folder, IDS), logits.data, 1e-4);
    },
  );

  test.each([
    ['releases', 'qwen3_5_moe'],
    ['releases', 'gpt_oss-mxfp4'],
    ['families', 'nemotron_h'],
  ])("%s/%s gets the tensors that mlx-lm's converter gives it", async (kind, family) => {
    const theirs = fixture('mlx', family, 'model.safetensors');
    // mlx-lm quantizes these too.
    const format = 'uint4:block=32';
    const overrides = ['gate.weight', 'router', 'in_proj_'].map((pattern) => ({ pattern, format }));
    const { file } = await written(fixture(kind, family), { format, overrides });
    expect(describeTensors(file)).toEqual(describeTensors(theirs));
    // Gains, convolutions and biases go through no rounding.
    const ours = loadTensors(file);
    for (const [name, { data }] of Object.entries(loadTensors(theirs)))
      if (/norm|conv1d|\.bias$/.test(name)) expectClose(ours[name].data, data, 0);
  });
});

describe('what is written', () => {
  test('with no format, it is 4 bits in groups of 64, embedding included, in the planned size', async () => {
    const { file, bytes, config, layout, command } = await written(saveLlama(scratch(), { layers: 1 }));
    const mode = { group_size: 64, bits: 4, mode: 'affine' };
    expect(config).toMatchObject({ quantization: mode, quantization_config: mode });
    expect([layout, command[0], statSync(file).size]).toEqual(['mlx', 'mlx_lm.chat', bytes]);
    expect(loadHeader(file).metadata).toEqual({ format: 'mlx' });
    expect(describeTensors(file)).toMatchObject({
      'model.embed_tokens.weight': 'U32 64,16',
      'model.embed_tokens.biases': 'BF16 64,2',
    });
  });

  test.each(['uint3', 'int5:block=32', 'int8:scaling=signmax', 'mxfp4', 'mxfp8', 'nvfp4', 'bf16'])(
    'a mixture in %s reads back as exactly what was rounded',
    async (format) => {
      const source = saveLlama(scratch(), MIXTURE);
      const { out, file, bytes } = await written(source, { format });
      expect(statSync(file).size).toBe(bytes);
      const { items, scheme } = await planOf(forMlx(source, { format }));
      const rounder = new Rounder(items, scheme.method);
      const result = await openModel(out);
      for (const { weight } of items) {
        const read = await numbersOf(openValues(findWeight(result, folderName(weight))));
        // A symmetric code becomes a sum of two products, each of them exact.
        expectClose(read, await numbersOf(rounder.open(weight)), 0);
      }
    },
  );

  test('every family that MLX takes reads back as the same model', async () => {
    const folders = ['models', 'families'].flatMap((kind) =>
      readdirSync(fixture(kind)).map((name) => fixture(kind, name)),
    );
    const refused = [];
    for (const folder of folders) {
      const result = await written(folder, { format: 'f32' }).catch((error) => {
        expect(error.message).toContain('will not run in MLX');
        refused.push(path.basename(folder));
      });
      if (result) expectClose(await logitsOf(result.out, IDS), await logitsOf(folder, IDS), 1e-5);
    }
    // But for OPT, these fixtures have sizes or heads that mlx-lm's class of their family cannot be given.
    expect(refused).toEqual(['gpt2', 'opt', 'granite', 'lfm2', 'mixtral']);
  });

  test('the config has the keys that mlx-lm reads', async () => {
    const { config: deepseek } = await written(fixture('families', 'deepseek_v3'));
    expect(deepseek).toMatchObject({ rope_theta: 10000, rope_scaling: { type: 'yarn', factor: 16 } });
    const { config: qwen } = await written(fixture('models', 'qwen3_5_moe'));
    expect(qwen).toMatchObject({ model_type: 'qwen3_5_moe', text_config: { full_attention_interval: 2 } });
    // mlx-lm ties the head of a Llama whose config does not say.
    const silent = altered(fixture('models', 'llama'), {
      config: (config) => ({ ...config, tie_word_embeddings: undefined }),
    });
    expect((await written(silent)).config.tie_word_embeddings).toBe(false);
  });

  test('an override of one expert covers its stack, which config.json names', async () => {
    const overrides = [{ pattern: 'experts.2.down_proj', format: 'uint8' }];
    const result = await written(saveLlama(scratch(), MIXTURE), { overrides });
    expect(result.config.quantization).toEqual({
      group_size: 64,
      bits: 4,
      mode: 'affine',
      'model.layers.0.mlp.switch_mlp.down_proj': { group_size: 64, bits: 8, mode: 'affine' },
    });
    expect(messagesOf(result, 'warning')).toContain('the overrides also cover 3 tensors');
  });

  test("gpt-oss's MXFP4 experts pass through", async () => {
    const source = fixture('releases', 'gpt_oss-mxfp4');
    const { out, config } = await written(source, { format: 'uint8' });
    const name = 'model.layers.1.mlp.experts.3.up_proj.weight';
    expect(await valuesIn(out, name)).toEqual(await valuesIn(source, name));
    expect(config.quantization['model.layers.1.mlp.experts.up_proj'].mode).toBe('mxfp4');
  });

  test("AWQ's norms stay in the model's dtype, and compare runs the result", async () => {
    const source = saveLlama(scratch(), { layers: 1, width: 64, hidden: 64, kv: 32 });
    const text = { file: saveIds(IDS) };
    const { file, out } = await written(source, { method: 'awq', format: 'uint8', calibration: text });
    const dtypes = new Set(Object.values(loadTensors(file)).map(({ dtype }) => dtype));
    expect([...dtypes].sort()).toEqual(['BF16', 'U32']);
    const { candidates } = await engine().compare({ reference: source, candidates: [{ path: out }], text });
    expect(candidates[0].kl).toBeLessThan(1e-3);
  });

  test('auto spends a size on several widths, one for each stack', async () => {
    const source = saveLlama(scratch(), MIXTURE);
    const recipe = { method: 'auto', size: 50_000, calibration: { file: saveIds(IDS) } };
    const { file, bytes, tensors, problems } = await written(source, recipe);
    expect(statSync(file).size).toBe(bytes);
    expect(bytes).toBeLessThanOrEqual(50_000);
    expect(bytes).toBeGreaterThan(48_000);
    const formatsOf = (pattern) =>
      new Set(
        tensors.filter(({ name, quantized }) => quantized && pattern.test(name)).map(({ format }) => format),
      );
    expect(formatsOf(/./).size).toBeGreaterThan(1);
    expect(formatsOf(/experts.*up_proj/).size).toBe(1);
    expect(problems.filter(({ severity }) => severity === 'error')).toEqual([]);
  });
});

test.each([
  ['mlx/qwen3_5_moe', /^$/],
  ['mlx/deepseek_v3', /^$/],
  ['releases/qwen3_5_moe', /^$/],
  ['layouts/awq-gemm', /^$/],
  ['families/gpt_oss', /stacks of experts/],
  ['families/granite', /heads that add up/],
  ['models/gpt2', /four times the hidden size/],
  ['families/deepseek_v3', /does not read rope_parameters/],
  ['models/qwen3_5', /only inside qwen3_5/],
  ['layouts/ct-w4a16', /does not read compressed-tensors in llama/],
  ['layouts/gptq-3bit', /only at 4 bits/],
  ['layouts/gptq-4bit', /g_idx/],
])('check says whether %s loads in MLX', async (folder, expected) => {
  const result = await engine().check({ path: fixture(folder), runtime: 'mlx' });
  expect(messagesOf(result, 'error')).toMatch(expected);
});

describe('the plan', () => {
  test.each([
    [{ format: 'nf4' }, 'only integers under float scales'],
    [{ format: 'q4_0' }, 'only integers under float scales'],
    [{ format: 'uint7' }, '2 to 6 or 8 bits'],
    [{ format: 'uint4:block=16' }, '32, 64 or 128'],
    [{ format: 'uint4:scale=bf16,offset=f16' }, 'one dtype'],
    [{ format: 'mxfp4:rule=thirds' }, 'no global scale'],
    [{ format: 'int4:outliers=0.01' }, 'no outliers'],
    [{ activations: 'int8' }, 'weights only'],
    [{ kv: 'int8' }, 'keys and values'],
    [{ method: 'mr-gptq', format: 'mxfp4' }, 'cannot rotate'],
    [{ method: 'slim-llm' }, 'one format for each module'],
  ])('refuses %j with the reason', async (recipe, reason) => {
    const plan = await engine().plan(forMlx(saveLlama(scratch(), { layers: 1 }), recipe));
    expect(messagesOf(plan, 'error')).toContain(reason);
  });

  test('says what falls back, what stays in floats, and where mlx-lm departs', async () => {
    const warnings = messagesOf(await engine().plan(forMlx(fixture('models', 'gemma2'))), 'warning');
    expect(warnings).toContain('so it has groups of 32');
    expect(warnings).toContain('so it stays in floats');
    expect(warnings).toContain('no sliding window in gemma2');
    const mixed = await engine().plan(forMlx(saveLlama(scratch()), { format: 'uint4:scale=f16' }));
    expect(messagesOf(mixed, 'warning')).toContain('computes in F32');
  });

  test('an 8B model is rounded in bands, in little memory', async () => {
    const sizes = { layers: 36, width: 4096, hidden: 12288, kv: 1024, vocabulary: 151936 };
    const plan = await engine().plan(forMlx(saveSparseLlama(scratch(), sizes)));
    expect(plan.bitsPerWeight).toBe(4.5);
    expect(plan.memoryBytes).toBeLessThan(5e8);
  });
});
