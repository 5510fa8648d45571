import fc from 'fast-check';
import { expect, test } from 'vitest';

import { fromBasis } from '../../src/formats/basis';
import { atWidth } from '../../src/formats/names';
import { ranksOf, sum } from '../../src/methods/allocation/allocator';
import { channelWidths } from '../../src/methods/allocation/cmpq';
import { quantizeWeight } from '../../src/methods/pipeline';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { ascending, ones } from '../../src/tensor/algebra';
import { clusterRows } from '../../src/tensor/fitting';
import { allRows } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { allocatorOf, marketOf, widthsOf } from '../support/allocation';
import { expectClose } from '../support/harness';
import { identity, plus, sumOfSquares, transpose } from '../support/linear-algebra';
import { arrayOf, expectRatio, laplaces, lossUnder, matrix, roundWith, tensorOf } from '../support/methods';
import { rowsOf } from '../support/running';
import { normals } from '../support/synthetic.mjs';

const count = (values, wanted) => [...values].filter((value) => value === wanted).length;

const norms = [...normals(576, 4).map(Math.exp)];
const widthsAt = (bits, values = norms) =>
  [...channelWidths(ranksOf(values), bits - 3)].map((width) => width + 2);

test('any mean width is met to within a channel', () => {
  expect([
    count(widthsAt(3), 2),
    count(widthsAt(3), 4),
    count(widthsAt(3.5), 4),
    count(widthsAt(2.25), 2),
  ]).toEqual([6, 6, 288, 432]);
  for (let bits = 2; bits <= 4; bits += 1 / 32)
    expect(Math.abs(sum(widthsAt(bits)) / 576 - bits)).toBeLessThanOrEqual(1 / 576);
});

test('a width never falls as the norm or the budget rises, and the unit of the norms is of no account', () => {
  const byNorm = [...ascending(norms)].map((channel) => widthsAt(2.6)[channel]);
  expect(byNorm).toEqual(byNorm.toSorted());
  for (const [less, more] of [
    [2.2, 2.9],
    [2.9, 3.1],
    [3.1, 3.8],
  ])
    expect(widthsAt(less).every((width, channel) => width <= widthsAt(more)[channel])).toBe(true);
  expect(
    widthsAt(
      3,
      norms.map((norm) => 7 * norm),
    ),
  ).toEqual(widthsAt(3));
});

test('the clustering is the best of all splits, and each centre is the mean of its members', () => {
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 1e6 }), (seed) => {
      const values = [...normals(12, seed)].sort((a, b) => a - b);
      const errorOf = (run) => sumOfSquares(run.map((value) => value - sum(run) / run.length));
      const best = (rest, runs) =>
        runs === 1
          ? errorOf(rest)
          : Math.min(
              ...rest
                .slice(runs - 1)
                .map((_, cut) => errorOf(rest.slice(0, cut + 1)) + best(rest.slice(cut + 1), runs - 1)),
            );
      const centres = [
        ...scoped(() => clusterRows(Tensor.of(values), ones({ rows: 1, columns: 12 }), 4).toArray()),
      ];
      const members = centres.map((centre) =>
        values.filter((value) =>
          centres.every((other) => Math.abs(value - centre) <= Math.abs(value - other)),
        ),
      );
      expectRatio(sum(members.map(errorOf)), best(values, 4), 1e-6);
      expectClose(
        centres,
        members.map((run) => sum(run) / run.length),
        1e-6,
      );
    }),
  );
});

test("each weight takes the nearest of its own column's centres", () => {
  const rows = matrix(90, 7, 5);
  transpose(roundWith({}, 'colmeans3', rows).values).forEach((column, j) => {
    const centres = [...new Set(column)];
    expect(centres).toHaveLength(8);
    column.forEach((value, i) =>
      expect(Math.abs(value - rows[i][j])).toBe(
        Math.min(...centres.map((centre) => Math.abs(centre - rows[i][j]))),
      ),
    );
  });
});

test('both kinds of outlier come back bit for bit, apart from each other, and the rest gains by their absence', () => {
  const rows = rowsOf(
    laplaces(64 * 48).map((value) => Math.round(64 * value) / 64),
    48,
  );
  const solve = (format) =>
    allocatorOf({ name: 'cmpq', kept: 0.05 }).solve(
      { w0: { saliency: norms.slice(0, 48) } },
      marketOf(
        [[64, 48]],
        [2, 3, 4].map((bits) => atWidth(format, bits)),
      ),
    )[0];
  const roundTo = (split) =>
    scoped(() => {
      const quantized = quantizeWeight(
        { name: 'w', weights: tensorOf(rows), format: split.bands[0].format },
        resolveRecipe({ outliers: 'worst' }).method,
        {},
        { split },
      );
      const error = plus(
        arrayOf(fromBasis(quantized.decode(allRows(quantized.shape)), quantized.basis)),
        rows,
        -1,
      );
      return {
        error,
        places: [...(quantized.extras.outliers?.places ?? [])].map((place) => [
          Math.floor(place / 48),
          split.order[place % 48],
        ]),
      };
    });
  const split = solve('colmeans3:outliers=0.01');
  const [trial, { error, places }] = [roundTo(solve('colmeans3')), roundTo(split)];
  const kept = [...widthsOf(split, 48).keys()].filter((column) => widthsOf(split, 48)[column] === 16);
  expect([kept.length, places.length, places.some(([, column]) => kept.includes(column))]).toEqual([
    2,
    30,
    false,
  ]);
  expect(
    sumOfSquares([
      ...places.map(([row, column]) => error[row][column]),
      ...error.flatMap((row) => kept.map((column) => row[column])),
    ]),
  ).toBe(0);
  expect(sumOfSquares(error)).toBeLessThanOrEqual(
    sumOfSquares(trial.error) - sumOfSquares(places.map(([row, column]) => trial.error[row][column])),
  );
  // With uncorrelated inputs, the error of the outputs is that of each column times its norm.
  const h = identity(48).map((row, j) => row.map((value) => value * norms[j] ** 2));
  expectRatio(
    lossUnder(error, h),
    sum(transpose(error).map((column, j) => norms[j] ** 2 * sumOfSquares(column))),
    1e-9,
  );
});
