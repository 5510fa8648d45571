/** The presets with bases, residuals and training, from end to end. */

import { readFileSync } from 'node:fs';
import path from 'node:path';

import { sum } from 'd3';
import { expect, onTestFinished, test, vi } from 'vitest';

import { calibrateInto } from '../../src/engine/quantize/calibration';
import { fromBasis } from '../../src/formats/basis';
import { toScaleType } from '../../src/formats/scales';
import { findWeight } from '../../src/loading/model';
import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { loadText } from '../../src/loading/text';
import { activationHooks, onlineOpsOf } from '../../src/methods/activations';
import { isCancellation } from '../../src/protocol/errors';
import { whole } from '../../src/protocol/geometry';
import { allRows, readAll } from '../../src/tensor/matrix';
import { owning, scoped } from '../../src/tensor/scope';
import { ELEMENT, Tensor } from '../../src/tensor/tensor';
import { engine, planOf, scratch } from '../support/harness';
import { expectRatio } from '../support/methods';
import { logitsIn, SAMPLE } from '../support/running';

const calibration = { sequences: 2, length: 64 };
const text = { sequences: 2, length: 64 };

const BRIEF = {
  rosaq: [],
  resq: ['shrink.steps=10', 'shrink.stride=0.08'],
  serq: [],
  twinquant: ['twin.steps=3'],
  latmix: ['steps=2'],
  'signround-v2': ['signs.steps=3', 'batch=1'],
  'slim-llm-plus': ['epochs=1'],
};

const requestFor = (method, more) => ({
  path: SAMPLE,
  out: path.join(scratch(), 'out'),
  calibration,
  method,
  set: BRIEF[method],
  ...more,
});
const weightsOf = ({ out }) => readFileSync(path.join(out, 'model.safetensors'));

test.each(Object.keys(BRIEF).filter((method) => method !== 'slim-llm-plus'))(
  '%s, saved and reopened, predicts as it did in memory, and frees all that it made',
  async (method) => {
    const [before, request] = [Tensor.live, requestFor(method)];
    const result = await engine().quantize(request);
    expect([Tensor.live, weightsOf(result).length]).toEqual([before, result.bytes]);

    const job = await planOf(requestFor(method), {});
    const [values, running] = [new Map(), new Map()];
    const sink = {
      quantized(item, weight) {
        values.set(
          item.name,
          scoped(() => fromBasis(weight.decode(allRows(weight.shape)), weight.basis)),
        );
        running.set(item.name, onlineOpsOf(weight));
      },
      async dense(item, matrix) {
        using own = await readAll(matrix);
        values.set(item.name, toScaleType(own, item.dtype.toLowerCase()));
      },
    };
    await calibrateInto([{ sink, job }], {}, {});
    using held = owning(values);
    const source = runnable(job.model);
    const inMemory = {
      ...source,
      load: async (name) => held.get(name)?.share() ?? source.load(name),
      hooks: activationHooks((name) => running.get(name), job.scheme.kv),
    };
    const { sequences } = await loadText(source, 'evaluation', text);
    expect(await logitsIn(runnable(await openModel(result.out)), sequences)).toEqual(
      await logitsIn(inMemory, sequences),
    );
  },
);

test.each(['slim-llm-plus', 'pqt'])(
  '%s has, once reopened, the error that it was made with',
  async (method) => {
    const { out, relativeError } = await engine().quantize(requestFor(method));
    expectRatio(
      (await engine().compare({ reference: SAMPLE, candidates: [{ path: out }] })).candidates[0]
        .relativeError,
      relativeError,
      1e-5,
    );
  },
);

// The sample has no outliers, so it cannot show what these gain. It does show that each form works.
test.each([
  ['serq', { rounding: 'nearest', residual: { first: false } }],
  ['serq', { rounding: 'nearest', format: 'mxfp4', activations: 'mxfp4' }],
  ['serq', { format: 'mxfp4', activations: 'mxfp4' }],
  ['latmix', { transforms: [{ form: 'qr' }] }],
  ['resq', { transforms: [{ even: true }] }],
])('%s with %j keeps the model as well as four bits do', async (method, variant) => {
  const { out } = await engine().quantize(requestFor(method, variant));
  const plain = { format: 'mxfp4', activations: 'mxfp4' };
  const { candidates } = await engine().compare({
    reference: SAMPLE,
    candidates: [{ path: out }, plain],
    text,
  });
  expect(candidates[0].kl).toBeLessThan(1.5 * candidates[1].kl);
});

test('a tensor with a rotation folded in has the error of its own basis, and no error layer', async () => {
  const { out, relativeError, bitsPerWeight } = await engine().quantize(requestFor('resq'));
  const { candidates, problems } = await engine().compare({ reference: SAMPLE, candidates: [{ path: out }] });
  expectRatio(candidates[0].relativeError, relativeError, 0.1);
  expectRatio(candidates[0].bitsPerWeight, bitsPerWeight, 1e-9);
  expect(problems[0].message).toMatch(/measured in their own basis/);
  const view = { subject: { path: out, original: SAMPLE }, tensor: 'model.layers.1.mlp.up_proj.weight' };
  expect(
    (await engine().tile({ ...view, layer: 'error', region: whole(ELEMENT), cell: ELEMENT })).reason,
  ).toMatch(/folded into this tensor/);
});

test.each(['resq', 'latmix'])(
  'the true bits of %s count every tensor that the source lacks',
  async (method) => {
    const { tensors, bitsPerWeight } = await engine().plan(requestFor(method));
    const source = await openModel(SAMPLE);
    const quantized = tensors.filter((tensor) => tensor.quantized);
    const added = tensors.filter(({ name }) => !findWeight(source, name));
    const parameters = sum(quantized, ({ shape }) => shape[0] * shape[1]);
    expect(added.map(({ name }) => name)).toContain('lm_head.weight');
    expectRatio(bitsPerWeight, (8 * sum([...quantized, ...added], ({ bytes }) => bytes)) / parameters, 1e-9);
  },
);

test('compare counts the biases that centring gives to norms, as the plan does', async () => {
  const { out, bitsPerWeight } = await engine().quantize(requestFor('rtn', { transforms: ['centre'] }));
  const { candidates } = await engine().compare({ reference: SAMPLE, candidates: [{ path: out }] });
  expectRatio(candidates[0].bitsPerWeight, bitsPerWeight, 1e-9);
});

test('pqt meets a budget, and a probe finds the tile of a weight', async () => {
  const { out, bitsPerWeight } = await engine().quantize(requestFor('pqt', { bits: 6 }));
  expect([bitsPerWeight <= 6, bitsPerWeight > 5.9]).toEqual([true, true]);
  const { value, block } = await engine().probe({
    subject: { path: out },
    tensor: 'model.layers.1.self_attn.o_proj.weight',
    row: 70,
    column: 37,
  });
  expect(block.region).toEqual({ row: 64, column: 32, rows: 32, columns: 32 });
  expect(block.levels).toContain(value);
});

test.each([
  ['gptq', /layers\.3\.mlp/, /layers\.[012]\./],
  ['signround-v2', /step 2/, /^$/],
  ['latmix', /step 2/, /step 1$/],
  ['twinquant', /step 3/, /layers\.\d/],
])(
  '%s, cancelled and run again, goes on from where it was to the same bytes and pictures',
  async (method, stopAt, finished) => {
    const [whole, request] = [await engine().quantize(requestFor(method)), requestFor(method)];
    const controller = new AbortController();
    // Time stands still between reports, unless each seems late.
    let now = 0;
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 500));
    onTestFinished(() => clock.mockRestore());
    const update = ({ message }) => stopAt.test(message) && controller.abort();
    await expect(engine().quantize(request, { signal: controller.signal, update })).rejects.toSatisfy(
      isCancellation,
    );
    const messages = [];
    const resumed = await engine().quantize(request, { update: ({ message }) => messages.push(message) });
    expect(messages.filter((message) => finished.test(message) && !/norm/.test(message))).toEqual([]);
    expect(weightsOf(resumed).equals(weightsOf(whole))).toBe(true);
    const picturesOf = async ({ out }) => (await engine().inspect({ path: out })).pictures;
    expect(await picturesOf(resumed)).toEqual(await picturesOf(whole));
  },
);

test('a loss is shown as it falls', async () => {
  const curves = [];
  await engine().quantize(requestFor('signround-v2'), {
    update: ({ curve }) => curve && curves.push(curve.title),
  });
  expect(curves[0]).toBe('Sign descent');
});

test.each([
  [{ method: 'rosaq', bits: 4 }, /takes no allocator/],
  [{ method: 'resq', residual: 'slab' }, /take no residual/],
  [{ tuning: 'twin' }, /needs residual=pair/],
  [{ method: 'twinquant', scales: 'clip' }, /no clipping by the Hessian/],
  [{ method: 'serq', format: 'student4' }, /plain format/],
  [{ method: 'pqt', rounding: 'gptq' }, /plain scales and rounding/],
])('the plan refuses %o with the reason', async (request, message) => {
  const { problems } = await engine().plan({ path: SAMPLE, out: path.join(scratch(), 'out'), ...request });
  expect(
    problems
      .filter(({ severity }) => severity === 'error')
      .map((problem) => problem.message)
      .join(),
  ).toMatch(message);
});
