import { readFileSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { loadText } from '../../src/loading/text';
import { STAGES } from '../../src/methods/catalogue';
import { PRESETS } from '../../src/methods/presets';
import { ERROR_BY_DEPTH } from '../../src/protocol/pictures';
import { Tensor } from '../../src/tensor/tensor';
import { fixture, loadTensors, put, readJson, root } from '../support/files.mjs';
import { cli, engine, expectClose, memoized, scratch } from '../support/harness';
import { expectRatio } from '../support/methods';
import { inputsOf, referenceOf, SAMPLE, saveIds } from '../support/running';

const calibration = { sequences: 4, length: 128 };
const text = { sequences: 2, length: 128 };

async function made(request, name = 'out') {
  const out = path.join(scratch(), name);
  return engine().quantize({ path: SAMPLE, out, calibration, ...request });
}

const klOf = async (candidate, more) =>
  (await engine().compare({ reference: SAMPLE, candidates: [candidate], text, ...more })).candidates[0].kl;

const planOf = (request) => engine().plan({ path: SAMPLE, out: path.join(scratch(), 'out'), ...request });

/** Training is cut short, for the tests' sake. */
const BRIEF = { twinquant: ['twin.steps=3'], latmix: ['steps=1'], 'signround-v2': ['signs.steps=2'] };

/** These differ from gptq, slim-llm-plus and auto only in how one matrix is rounded, which no build of layer changes. */
const BLIND_TO_BUILD = ['neuqi', 'slim-llm', 'optimal-formats'];

const plainKl = memoized(klOf);

describe('presets', () => {
  test.each([
    ['gptq', { format: 'uint3' }],
    ['awq', { format: 'uint3' }],
    ['qep', { format: 'uint3' }],
    ['loaq', { format: 'uint3' }],
    ['neuqi', { format: 'uint3' }],
    ['mx-ptq', { format: 'mxint4' }],
    ['mr-gptq', { format: 'mxfp4', activations: 'mxfp4' }],
  ])(
    '%s beats rounding to %o, draws its error by depth, and frees all that it made',
    async (method, formats) => {
      const before = Tensor.live;
      const { out } = await made({ method, ...formats });
      expect(Tensor.live).toBe(before);
      expect(await klOf({ path: out })).toBeLessThan(0.9 * (await plainKl(formats)));
      expect(
        (await engine().inspect({ path: out })).pictures.find(({ title }) => title === ERROR_BY_DEPTH)
          .series[0].y,
      ).toHaveLength(12);
    },
  );

  // One of each build of layer; the other fixtures differ from these in their attention alone.
  test.each(['llama-tied', 'qwen2', 'qwen3_moe', 'gemma3', 'phi3', 'gpt2', 'opt'])(
    'each runs on %s with no options',
    async (model) => {
      const { file, folder } = referenceOf(model);
      const methods = PRESETS.map(({ name }) => name).filter(
        (name) => model === 'llama-tied' || !BLIND_TO_BUILD.includes(name),
      );
      const results = [];
      for (const method of methods)
        results.push(await made({ path: folder, method, calibration: { file }, set: BRIEF[method] }));
      const { candidates } = await engine().compare({
        reference: folder,
        candidates: results.map(({ out }) => ({ path: out })),
        text: { file },
      });
      for (const [index, { kl }] of candidates.entries())
        expect([results[index].relativeError < 1, kl > 0, kl < 2], methods[index]).toEqual([
          true,
          true,
          true,
        ]);
    },
  );

  test('distillation lowers KL with the codes fixed', async () => {
    const request = {
      method: 'neuqi',
      format: 'uint2',
      scales: 'minmax',
      rounding: 'nearest',
      calibration: { sequences: 4, length: 64 },
    };
    const [plain, tuned] = [
      await made({ ...request, tuning: { name: 'distill', rate: 0 } }),
      await made({ ...request, tuning: { name: 'distill', epochs: 3 } }),
    ];
    expect(await klOf({ path: tuned.out })).toBeLessThan(0.95 * (await klOf({ path: plain.out })));
    const codesOf = ({ out }) =>
      loadTensors(path.join(out, 'model.safetensors'))['model.layers.2.mlp.up_proj.weight'];
    expect(codesOf(tuned)).toEqual(codesOf(plain));
  });

  test('an expert that no token chooses still gets a Hessian', async () => {
    const request = { path: fixture('models/qwen3_moe'), calibration: { file: saveIds([[3, 3]]) } };
    const { layers } = await engine().usage(request);
    expect(layers.flatMap(({ counts }) => counts)).toContain(0);
    const { problems } = await made({ ...request, method: 'gptq' });
    expect(problems.map(({ message }) => message).join()).not.toMatch(/rounded to nearest/);
  });
});

describe('activations, keys and values', () => {
  test('are kept in the result, which then runs as the formats tried on the fly', async () => {
    const formats = { activations: 'int4:block=32', kv: 'uint4:block=row' };
    const kl = await klOf({ path: (await made({ format: 'int8', ...formats })).out });
    expectRatio(kl, await klOf({ format: 'int8' }, formats), 1e-6);
    expect(kl).toBeGreaterThan(10 * (await klOf({ format: 'int8' })));
  });

  test('a static scale is the peak that calibration saw', async () => {
    const { out, layout } = await made({
      format: 'int8',
      activations: 'int8:block=tensor,scale=f32',
      staticActivations: true,
    });
    const module = 'model.layers.0.self_attn.q_proj';
    const { sequences } = await loadText(runnable(await openModel(SAMPLE)), 'calibration', calibration);
    const peak = Math.max(
      ...(await inputsOf(SAMPLE, sequences, `${module}.weight`)).map((row) => Math.max(...row.map(Math.abs))),
    );
    expect(layout).toBe('compressed-tensors');
    expectClose(
      loadTensors(path.join(out, 'model.safetensors'))[`${module}.input_scale`].data,
      [peak / 127],
      1e-6,
    );
  });
});

describe('recipe files', () => {
  const save = (contents) => put(path.join(scratch(), 'small.quantlens.json'), contents);

  test('may have comments, name their model and destination, and override tensors by pattern', () => {
    const file = save(`{
      // Attention suffers most.
      "version": 1, "model": ${JSON.stringify(SAMPLE)}, "out": "result", "format": "uint4",
      "overrides": [{ "pattern": "self_attn", "format": "int8" }, { "pattern": "layers.0.*v_proj", "format": "keep" },],
    }`);
    const { tensors, out } = cli('quantize', '--recipe', file, '--json').json;
    const formatOf = (name) =>
      tensors.find((tensor) => tensor.name === `model.layers.${name}_proj.weight`).format;
    expect(['0.mlp.up', '1.self_attn.v', '0.self_attn.v'].map(formatOf)).toEqual([
      'uint4:block=64',
      'int8:block=row',
      'bf16',
    ]);
    expect(out).toBe(path.join(path.dirname(file), 'result'));
  });

  test("a result's own recipe makes the same bytes again", async () => {
    const first = await made({ method: 'qep', set: ['alpha=0.3'] });
    const { recipe } = readJson(path.join(first.out, 'quantlens-record.json'));
    expect(recipe.target).toMatchObject({ name: 'qep', alpha: 0.3 });
    const second = await made({ recipe: save(recipe), calibration: undefined });
    expect(
      readFileSync(path.join(second.out, 'model.safetensors')).equals(
        readFileSync(path.join(first.out, 'model.safetensors')),
      ),
    ).toBe(true);
  });

  test.each([
    ['{"format": }', /line 1: it is not valid JSON/],
    [{ version: 2 }, /version 2.*Update Quantlens/],
    [{ fromat: 'int4' }, /"fromat" is not known. Did you mean "format"/],
    [{ rounding: 'gtpq' }, /Did you mean "gptq"/],
    [{ method: 'qep', target: { alpha: 3 } }, /The stage qep: "alpha"/],
  ])('%o is refused, naming the file', async (contents, message) => {
    const file = save(contents);
    await expect(planOf({ recipe: file })).rejects.toThrow(
      new RegExp(`small.quantlens.json.*${message.source}`),
    );
  });

  test('the schema for the editor knows every stage', () => {
    const schema = readFileSync(path.join(root, 'dist/recipe.schema.json'), 'utf8');
    for (const { name } of Object.values(STAGES).flat()) expect(schema).toContain(`"${name}"`);
  });
});

test.each([
  [{ method: 'neuqi', format: 'nf4' }, /stage neuqi cannot work on nf4/],
  [{ method: 'mx-ptq', format: 'int8', activations: 'none' }, /blocks that are shorter than a row/],
  [{ activations: 'int8', staticActivations: true }, /int8:block=tensor/],
  [{ kv: 'int4:block=64' }, /does not divide the 32 channels of an attention head/],
])('the plan refuses %o with the reason', async (request, message) => {
  expect((await planOf(request)).problems).toMatchObject([
    { severity: 'error', message: expect.stringMatching(message) },
  ]);
});

test('methods are offered with a time, or with what stands in their way', async () => {
  const choices = await engine().methods({ path: SAMPLE, format: 'q4_0' });
  const named = (name) => choices.find((choice) => choice.name === name);
  expect(named('loaq').seconds).toBeGreaterThan(named('gptq').seconds);
  expect(named('mr-gptq').obstacle).toMatch(/GGUF cannot hold a rotation/);
});
