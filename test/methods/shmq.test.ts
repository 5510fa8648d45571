import { expect, test } from 'vitest';

import { toBasis } from '../../src/formats/basis';
import { parseFormat } from '../../src/formats/names';
import { reorderingOf } from '../../src/formats/split';
import { fixBlockScales, activationHooks } from '../../src/methods/activations';
import { ranksOf } from '../../src/methods/allocation/allocator';
import { elementScores, wideShares } from '../../src/methods/allocation/shmq';
import { scoped } from '../../src/tensor/scope';
import { allocatorOf, marketOf, widthsOf } from '../support/allocation';
import { expectClose } from '../support/harness';
import { inverse, plus, times, transpose } from '../support/linear-algebra';
import {
  arrayOf,
  damped,
  expectRatio,
  inputs,
  lossUnder,
  matrix,
  meanProduct,
  tensorOf,
} from '../support/methods';
import { normals } from '../support/synthetic.mjs';

const [W, X] = [matrix(12, 48, 1), inputs(120, 48)];
const H = meanProduct(X, X);

test('shares meet their target on average, whatever the unit of the scores, and none passes one', () => {
  expectClose(wideShares([3, 1], [1, 3], 0.2, 0.125), [0.175, 0.275], 1e-12);
  expectClose(wideShares([3, 1], [50, 150], 0.2, 0.125), [0.175, 0.275], 1e-12);
  const capped = wideShares([20, 1, 5], [1, 1000, 0], 0.2, 0.125);
  expect([capped[1], capped[2]]).toEqual([1, 0.125]);
  expect((20 * capped[0] + 1 + 5 * 0.125) / 26).toBeCloseTo(0.2, 12);
});

test("an element's score is the least that its error can cost, with the rest of its row free", () => {
  const [h, error] = [damped(H, 0.1), matrix(2, 48, 6)];
  const scores = scoped(() => arrayOf(elementScores(tensorOf(error), tensorOf(H), 0.1)));
  for (const j of [0, 17, 47]) {
    const others = (row) => row.filter((_, k) => k !== j);
    const [free] = times([others(h[j]).map((value) => -error[1][j] * value)], inverse(others(h).map(others)));
    expectRatio(scores[1][j], lossUnder([free.toSpliced(j, 0, error[1][j])], h) / 2, 1e-4);
  }
});

const score = {
  saliency: [...normals(48, 7)],
  magnitudes: [...normals(48, 8).map(Math.exp)],
  sensitivity: 1,
};
const [split] = allocatorOf({ name: 'shmq', share: 1 / 3 }).solve(
  { w0: score },
  marketOf([[12, 48]], ['int4:block=8', 'int8:block=8']),
);

test('the score alone picks the wide channels, each set is sorted by magnitude, and the order changes no product', () => {
  expect(widthsOf(split, 48)).toEqual([...ranksOf(score.saliency)].map((rank) => (rank >= 32 ? 8 : 4)));
  for (const set of [split.order.slice(0, 32), split.order.slice(32)].map((own) =>
    [...own].map((channel) => score.magnitudes[channel]),
  ))
    expect(set).toEqual(set.toSorted((a, b) => a - b));
  const [x, w] = [X, W].map((rows) => rows.map((row) => row.map(Math.round)));
  const sorted = (rows) => scoped(() => arrayOf(toBasis(tensorOf(rows), reorderingOf(split))));
  expect(times(sorted(x), transpose(sorted(w)))).toEqual(times(x, transpose(w)));
});

test("with static scales a token's codes do not depend on the others, and no calibration value saturates", () => {
  const basis = reorderingOf(split);
  const input = scoped(() =>
    fixBlockScales(
      parseFormat('int8:block=8,scale=f32'),
      [tensorOf(X.slice(0, 50)), tensorOf(X.slice(50))],
      basis,
    ),
  );
  const rounded = (rows) =>
    scoped(() => arrayOf(activationHooks(() => ({ basis, input })).input(['w'], tensorOf(rows))));
  expect(rounded(X.slice(7, 8))).toEqual(rounded(X).slice(7, 8));
  const steps = plus(rounded(X), X, -1).flatMap((row) =>
    row.map((error, channel) => Math.abs(error) / input.scales[split.order.indexOf(channel) >> 3]),
  );
  expect(Math.max(...steps)).toBeCloseTo(0.5, 3);
});
