/** The identities behind QEP and LoaQ, through the statistics that the pipeline itself gathers. */

import { describe, expect, test } from 'vitest';

import { parseFormat } from '../../src/formats/names';
import { gatherRoundingStats, outputErrors } from '../../src/methods/calibration/rounding-stats';
import { quantizeWeight } from '../../src/methods/pipeline';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { matmul, OVER_COLUMNS } from '../../src/tensor/algebra';
import { allRows } from '../../src/tensor/matrix';
import { allowPrecision } from '../../src/tensor/precision';
import { owning, scoped } from '../../src/tensor/scope';
import { expectClose } from '../support/harness';
import {
  identity,
  inverse,
  plus,
  scaled,
  sumOfSquares,
  times,
  trace,
  transpose,
} from '../support/linear-algebra';
import { arrayOf, damped, expectRatio, inputs, lossUnder, matrix, tensorOf } from '../support/methods';

// These identities are exact only in F32.
allowPrecision('f32');

const [W, X, STREAM] = [matrix(6, 16, 1, 0.3), inputs(96, 16), matrix(96, 6, 2)];
const [XQ, STREAM_Q] = [plus(X, matrix(96, 16, 3, 0.4)), plus(STREAM, matrix(96, 6, 4, 0.3))];
const EPSILON = 1e-6;
const TRIALS = [W, matrix(6, 16, 5), scaled(W, 0)];

const qepAt = (alpha, damping = 0) => ({ name: 'qep', alpha, damping });
const loaqAt = (alpha, beta, more) => ({
  name: 'loaq',
  alpha,
  beta,
  normalize: false,
  search: false,
  damping: 0,
  ...more,
});
const outputs = (x, w) => times(x, transpose(w));
const distance = (a, b) => sumOfSquares(plus(a, b, -1));
const expectConstant = (values) =>
  expectClose(
    values,
    values.map(() => values[0]),
    1e-3,
  );

/** The corrected weight, and the codes that GPTQ then gives it. */
async function correct(
  target,
  { w = W, x = X, xq = XQ, hq = STREAM_Q, chunks = 4, factor = 1, joinsStream = true } = {},
) {
  const { method } = resolveRecipe({ target, rounding: 'gptq' });
  const size = x.length / chunks;
  const pairs = (original, quantized) =>
    Array.from({ length: chunks }, (_, chunk) => {
      const own = (rows) => tensorOf(scaled(rows.slice(chunk * size, (chunk + 1) * size), factor));
      return { original: own(original), quantized: own(quantized) };
    });
  using held = owning({ inputs: pairs(x, xq), states: pairs(STREAM, hq), weights: tensorOf(w) });
  const project = (input) => matmul(input, held.weights, OVER_COLUMNS);
  using outputs = owning(
    held.inputs.map(({ original, quantized }) => ({
      original: project(original),
      quantized: project(quantized),
    })),
  );
  const site = {
    readers: new Map([['w', held.weights]]),
    inputs: held.inputs,
    basis: [],
    residual: joinsStream ? { states: held.states, outputs, scale: 1, epsilon: EPSILON } : undefined,
  };
  using stats = await gatherRoundingStats(site, method, () => undefined);
  return scoped(() => {
    const task = {
      name: 'w',
      weights: held.weights,
      format: parseFormat('uint3:block=8'),
      hessian: stats.hessian,
    };
    const errors = outputErrors(stats, 'w', allRows(held.weights.shape), held.weights);
    const weights = method.target?.correct(task, errors) ?? task.weights;
    return {
      weights: arrayOf(weights),
      predicted: errors?.drift.heldOut && arrayOf(errors.drift.heldOut.predicted),
      codes: arrayOf(quantizeWeight({ ...task, weights }, method).parts[0].codes),
    };
  });
}

describe('QEP', () => {
  test('is GPTQ bit for bit with alpha 0, or with inputs that have no error', async () => {
    expect(await correct(qepAt(0))).toEqual(await correct('none'));
    expect(await correct(qepAt(1), { xq: X })).toEqual(await correct('none', { xq: X }));
  });

  test('at full strength is least squares, and undoes any invertible map of the inputs', async () => {
    const solution = times(inverse(times(transpose(XQ), XQ)), times(transpose(XQ), outputs(X, W)));
    expectClose((await correct(qepAt(1))).weights.flat(), transpose(solution).flat(), 1e-4);
    const xq = times(X, plus(identity(16), matrix(16, 16, 6, 0.05)));
    expectClose(outputs(xq, (await correct(qepAt(1), { xq })).weights).flat(), outputs(X, W).flat(), 1e-4);
  });

  test('with damping, rounding towards its target minimizes the output error plus a ridge', async () => {
    const gram = times(transpose(XQ), XQ);
    const [{ weights }, ridge] = [await correct(qepAt(1, 0.1)), (0.1 * trace(gram)) / 16];
    expectConstant(
      TRIALS.map(
        (q) =>
          distance(outputs(X, W), outputs(XQ, q)) +
          ridge * distance(q, W) -
          lossUnder(plus(q, weights, -1), damped(gram, 0.1)),
      ),
    );
  });

  test.each([0.25, 0.7])(
    'alpha %f removes the share alpha (2 - alpha) of what can be, and minimizes the blend of both errors',
    async (alpha) => {
      const [{ weights }, full] = [await correct(qepAt(alpha)), await correct(qepAt(1))];
      const removable = sumOfSquares(outputs(XQ, plus(full.weights, W, -1)));
      expectRatio(
        distance(outputs(X, W), outputs(XQ, weights)),
        distance(outputs(X, W), outputs(XQ, W)) - alpha * (2 - alpha) * removable,
        1e-4,
      );
      const blend = (q) =>
        alpha * distance(outputs(X, W), outputs(XQ, q)) +
        (1 - alpha) * distance(outputs(XQ, W), outputs(XQ, q));
      for (const seed of [1, 2, 3])
        for (const step of [-1e-3, 1e-3])
          expect(blend(plus(weights, matrix(6, 16, seed), step))).toBeGreaterThan(blend(weights));
    },
  );

  test('does not depend on how the tokens are batched, or on the size of the inputs', async () => {
    const { weights } = await correct(qepAt(0.5, 0.01));
    for (const change of [{ chunks: 1 }, { chunks: 12 }, { factor: 37 }])
      expectClose((await correct(qepAt(0.5, 0.01), change)).weights.flat(), weights.flat(), 1e-5);
  });
});

// The drift of 6 rows is gathered at the output, and that of 40 at the input.
describe.each([6, 40])('a weight of %i rows that does not join the stream', (rows) => {
  const w = matrix(rows, 16, 9, 0.3);
  const leastSquares = (xq, y) => times(inverse(times(transpose(xq), xq)), times(transpose(xq), y));

  test('is corrected to the least-squares solution', async () => {
    const { weights } = await correct(qepAt(1), { w, joinsStream: false });
    expectClose(weights.flat(), transpose(leastSquares(XQ, outputs(X, w))).flat(), 1e-4);
  });

  test('has its held-out errors predicted by a fit that never saw them', async () => {
    const { predicted } = await correct(loaqAt(1, 1, { search: true }), { w, joinsStream: false });
    const errors = outputs(plus(X, XQ, -1), w);
    const fit = leastSquares(XQ.slice(0, 72), errors.slice(0, 72));
    expectClose(predicted.flat(), scaled(times(XQ.slice(72), fit), 96 ** -0.5).flat(), 1e-4);
  });
});

describe('LoaQ', () => {
  test('without its own terms is GPTQ, and then QEP, bit for bit', async () => {
    expect(await correct(loaqAt(0, 0))).toEqual(await correct('none'));
    expect(await correct(loaqAt(0.4, 0, { damping: 0.01 }))).toEqual(await correct(qepAt(0.4, 0.01)));
  });

  test('leaves the weight alone if nothing before it erred', async () => {
    expect((await correct(loaqAt(1, 1, { normalize: true }), { xq: X, hq: STREAM })).weights).toEqual(W);
  });

  test('at full strength, rounding towards its target minimizes the error of the normalized stream', async () => {
    const { weights } = await correct(loaqAt(1, 1, { normalize: true }));
    const normalizer = (h, x) => {
      const sizes = plus(h, outputs(x, W)).map((row) => Math.sqrt(sumOfSquares(row) / 6 + EPSILON));
      return (rows) => rows.map((row, token) => row.map((value) => value / sizes[token]));
    };
    const [own, theirs] = [normalizer(STREAM_Q, XQ), normalizer(STREAM, X)];
    expectConstant(
      TRIALS.map(
        (q) =>
          distance(own(plus(STREAM_Q, outputs(XQ, q))), theirs(plus(STREAM, outputs(X, W)))) -
          sumOfSquares(outputs(own(XQ), plus(q, weights, -1))),
      ),
    );
  });

  test('recovers an error planted in the stream', async () => {
    const planted = matrix(6, 16, 8, 0.1);
    const { weights } = await correct(loaqAt(1, 0.6), { xq: X, hq: plus(STREAM, outputs(X, planted), -1) });
    expectClose(weights.flat(), plus(W, planted, 0.6).flat(), 1e-4);
  });

  test('is affine in its two strengths', async () => {
    const at = async (alpha, beta) => (await correct(loaqAt(alpha, beta, { normalize: true }))).weights;
    expectClose(
      (await at(0.3, 0.8)).flat(),
      plus(plus(await at(0.3, 0), await at(0, 0.8)), W, -1).flat(),
      1e-5,
    );
  });

  test('its search takes a real error in full, and little of one that is noise', async () => {
    const planted = matrix(6, 16, 8, 0.1);
    const searched = async (hq) => (await correct(loaqAt(1, 1, { search: true }), { xq: X, hq })).weights;
    expectClose(
      (await searched(plus(STREAM, outputs(X, planted), -1))).flat(),
      plus(W, planted).flat(),
      1e-4,
    );
    expect(distance(await searched(STREAM_Q), W)).toBeLessThan(
      0.25 * distance((await correct(loaqAt(1, 1), { xq: X })).weights, W),
    );
  });
});
