/** The exact checks of SignRoundV2's search and tuning, and SliM-LLM+. DeltaLoss is in `tensor-allocators.test.ts`. */

import path from 'node:path';

import { expect, test } from 'vitest';

import { parseFormat } from '../../src/formats/names';
import { Journal } from '../../src/methods/journal';
import { PLAIN, quantizeWeight } from '../../src/methods/pipeline';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { roundToNearest } from '../../src/methods/rounding/nearest';
import { CLIPS } from '../../src/methods/tuning/clipping';
import { addGradients, descend } from '../../src/methods/tuning/descent';
import { withoutLargest } from '../../src/methods/tuning/layerwise';
import { Learning } from '../../src/methods/tuning/learners';
import { adamW, CONSTANT, linear, signDescent } from '../../src/methods/tuning/optimizers';
import { NUDGES } from '../../src/methods/tuning/signs';
import { allRows } from '../../src/tensor/matrix';
import { owning, scoped } from '../../src/tensor/scope';
import { differentiate } from '../../src/tensor/tape';
import { engine, scratch } from '../support/harness';
import { plus, scaled, times } from '../support/linear-algebra';
import {
  arrayOf,
  inputs,
  lossUnder,
  matrix,
  meanProduct,
  roundWith,
  rowsFrom,
  tensorOf,
} from '../support/methods';
import { SAMPLE } from '../support/running';

const FORMAT = 'int3:block=8,scaling=signmax,scale=f32';
const [x, w] = [inputs(5, 16), matrix(6, 16, 3)];
const h = meanProduct(x, x);
const searched = (weights, steps = 181) =>
  roundWith({ scales: { name: 'signed', steps } }, FORMAT, weights, h);

test("the searched scale errs no more than the extreme's own, and follows a group's sign", () => {
  const mean = h.reduce((sum, row, j) => sum + row[j], 0) / 16;
  const losses = ({ values }) =>
    plus(w, values, -1).flatMap((row) =>
      [0, 8].map((start) =>
        row
          .slice(start, start + 8)
          .reduce((sum, e, j) => sum + (h[start + j][start + j] / mean + 0.01) * e * e, 0),
      ),
    );
  const [best, plain] = [losses(searched(w)), losses(searched(w, 1))];
  expect(best.filter((loss, group) => loss > 1.00001 * plain[group])).toEqual([]);
  expect(best).not.toEqual(plain);
  expect(searched(scaled(w, -1))).toMatchObject({
    codes: searched(w).codes,
    scales: scaled(searched(w).scales, -1),
  });
});

/** One weight, learning to give its own outputs. */
async function learn(learner, format, course, lossScale = 1) {
  using weights = tensorOf(w);
  using start = quantizeWeight({ name: 'w', weights, format: parseFormat(format) });
  const [learning, parameters] = [
    new Learning(new Map([['w', start]]), learner, PLAIN),
    new Map([['w', weights]]),
  ];
  const lossAndGradients = (variables, _, gradients) =>
    scoped(() => {
      let loss;
      const seed = (values) => (
        (loss = lossUnder(plus(arrayOf(values), w, -1), h)),
        tensorOf(scaled(times(plus(arrayOf(values), w, -1), h), lossScale))
      );
      addGradients(
        gradients,
        variables,
        differentiate([...variables.values()], () => learning.derive(parameters, variables).get('w'), seed),
      );
      return loss;
    });
  const journal = new Journal();
  using first = owning(scoped(() => learning.start(parameters)));
  using learned = await descend(
    first,
    { title: '', unit: '', work: 0, lossAndGradients, ...course },
    { journal },
  );
  return scoped(() => {
    const [part] = learning.finalize(parameters, learned).get('w').parts;
    const nearest = roundToNearest(weights, part.format, part);
    return {
      variables: [...learned.values()].map(arrayOf),
      losses: journal.pictures[0].series[0].y,
      codes: arrayOf(part.codes),
      nearest: arrayOf(nearest),
    };
  });
}

const SIGNS = { steps: 200, rate: 1 / 200, schedule: linear(0), optimizer: signDescent };

test('sign descent lowers the loss, with no nudge past its reach and no code more than one from the nearest', async () => {
  const {
    variables: [nudges],
    losses,
    codes,
    nearest,
  } = await learn(NUDGES, FORMAT, SIGNS);
  expect(Math.min(...losses)).toBeLessThan(0.8 * losses[0]);
  expect(Math.max(...nudges.flat().map(Math.abs))).toBeLessThanOrEqual(0.50251);
  expect(Math.max(...plus(codes, nearest, -1).flat().map(Math.abs))).toBe(1);
});

test.each(['int4:scaling=signmax', 'uint3', 'mxfp4', 'nvfp4', 'iq4_nl', 'q4_k', 'q6_k'])(
  'no steps leave %s as it was rounded, bit for bit',
  (format) => {
    scoped(() => {
      const parameters = new Map([['w', tensorOf(matrix(4, 256, 5))]]);
      const start = quantizeWeight(
        { name: 'w', weights: parameters.get('w'), format: parseFormat(format) },
        resolveRecipe({ scales: 'signed' }).method,
      );
      const learning = new Learning(new Map([['w', start]]), NUDGES, PLAIN);
      const [before, after] = [start, learning.finalize(parameters, learning.start(parameters)).get('w')].map(
        (weight) => arrayOf(weight.decode(allRows(weight.shape))),
      );
      expect(after).toEqual(before);
    });
  },
);

test('a loss that is 1024 times as large takes the very same course', async () => {
  expect((await learn(NUDGES, FORMAT, SIGNS, 1024)).variables).toEqual(
    (await learn(NUDGES, FORMAT, SIGNS)).variables,
  );
});

test('the largest errors get no gradient, and with none dropped the error is whole', () => {
  const error = [
    [1, -9, 2, 3],
    [0.5, 7, -1, 2],
  ];
  expect(rowsFrom(() => withoutLargest(tensorOf(error), 0.25))).toEqual([
    [1, 0, 2, 3],
    [0.5, 0, -1, 2],
  ]);
  expect(rowsFrom(() => withoutLargest(tensorOf(error), 0))).toEqual(error);
});

test.each(['uint2:block=16,scale=f32', 'int2:block=16,scale=f32', 'int1:block=16,scale=f32'])(
  'learned clipping lowers the loss of %s',
  async (format) => {
    const { losses } = await learn(CLIPS, format, {
      steps: 100,
      rate: 0.1,
      schedule: CONSTANT,
      optimizer: adamW(),
    });
    expect(Math.min(...losses)).toBeLessThan(0.9 * losses[0]);
  },
);

test.each([
  ['int4:block=64', 'out', 'compressed-tensors'],
  ['mxfp4', 'out', 'compressed-tensors'],
  ['q4_0', 'out.gguf', 'gguf'],
  ['q4_k', 'out.gguf', 'gguf'],
])('on %s, a few steps improve on the searched rounding', async (format, name, layout) => {
  const made = (more) =>
    engine().quantize({
      path: SAMPLE,
      out: path.join(scratch(), name),
      method: 'signround-v2',
      format,
      calibration: { sequences: 4, length: 128 },
      ...more,
    });
  const [plain, tuned] = [await made({ tuning: 'none' }), await made({ tuning: { steps: 12, batch: 2 } })];
  const { candidates } = await engine().compare({
    reference: SAMPLE,
    candidates: [plain, tuned].map(({ out }) => ({ path: out })),
    text: { sequences: 2, length: 128 },
  });
  expect([tuned.layout, candidates[1].kl < 0.95 * candidates[0].kl]).toEqual([layout, true]);
});

test('with a budget, DeltaLoss chooses its formats; with the schedule of its paper, it runs for as long', () => {
  expect(resolveRecipe({ method: 'signround-v2' }).recipe.allocator).toBe('none');
  expect(
    resolveRecipe({ method: 'signround-v2', bits: 3 }, ['schedule=paper', 'batch=2']).recipe,
  ).toMatchObject({
    allocator: { name: 'deltaloss' },
    tuning: { name: 'signs', steps: 200, batch: 2 },
    calibration: { sequences: 128, length: 2048 },
  });
});
