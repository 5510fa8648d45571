/** The share of an error that GPTQ is said to leave, against what it leaves on tokens that it has not seen. */

import { sum } from 'd3';
import { expect, test } from 'vitest';

import { sharesLeft } from '../../src/analysis/compensation';
import { plus, times } from '../support/linear-algebra';
import { lossUnder, matrix, meanProduct, roundWith, rowsFrom, tensorOf } from '../support/methods';

const WIDTH = 64;

/** Inputs in a few directions, with so much of every other. */
const inputs = (seed, noise) =>
  plus(times(matrix(512, 6, seed), matrix(6, WIDTH, 1)), matrix(512, WIDTH, seed + 1), noise);

test.each([1, 2, 10])('with noise of %d it is right within a quarter', (noise) => {
  const seen = inputs(2, noise);
  const unseen = inputs(4, noise);
  const weights = matrix(48, WIDTH, 6);
  const lossOf = (rounding) => {
    const { values } = roundWith({ rounding }, 'int6:block=row', weights, meanProduct(seen, seen));
    return lossUnder(plus(weights, values, -1), meanProduct(unseen, unseen));
  };
  const [left] = rowsFrom(() => sharesLeft([tensorOf(seen)]));
  const power = (column) => sum(seen, (token) => token[column] ** 2);
  const predicted =
    sum(left, (share, column) => share * power(column)) / sum(left, (_, column) => power(column));
  const measured = lossOf({ name: 'gptq', damping: 0.2 }) / lossOf('nearest');
  expect(Math.abs(predicted / measured - 1)).toBeLessThan(0.25);
});

test.each([
  ['one token', matrix(1, 40, 1)],
  ['silence', matrix(9, 40, 1, 0)],
])('%s promises nothing', (_, x) => {
  expect(rowsFrom(() => sharesLeft([tensorOf(x)]))).toEqual([Array(40).fill(1), Array(40).fill(1)]);
});
