import fc from 'fast-check';
import { expect, test } from 'vitest';

import { invert, lowRank, orthonormalize, pivotedLu } from '../../src/tensor/decompositions';
import * as f from '../../src/tensor/differentiable';
import { scoped } from '../../src/tensor/scope';
import { onEachDevice } from '../support/harness';
import { identity, inverse, plus, scaled, sumOfSquares, times, transpose } from '../support/linear-algebra';
import {
  arrayOf,
  damped,
  expectRatio,
  expectSame,
  expectSlopes,
  inputs,
  matrix,
  meanProduct,
  rowsFrom,
  tensorOf,
} from '../support/methods';

const squares = fc
  .record({ size: fc.integer({ min: 1, max: 12 }), seed: fc.integer({ min: 1, max: 1e6 }) })
  .map(({ size, seed }) => matrix(size, size, seed));

onEachDevice('decompositions', () => {
  test('LU and QR give the matrix back, with factors of their kind', () => {
    fc.assert(
      fc.property(squares, (a) => {
        const [p, l, u, q] = scoped(() =>
          [...Object.values(pivotedLu(tensorOf(a))), orthonormalize(tensorOf(a))].map(arrayOf),
        );
        expectSame(times(p, times(l, u)), a);
        expect(l.every((row, i) => row.every((value, j) => j < i || value === Number(i === j)))).toBe(true);
        expect(u.every((row, i) => row.every((value, j) => j >= i || value === 0))).toBe(true);
        expectSame(times(transpose(q), q), identity(a.length));
        expect(
          times(transpose(q), a).every(
            (row, i) => row[i] > 0 && row.slice(0, i).every((value) => Math.abs(value) < 1e-5),
          ),
        ).toBe(true);
      }),
      { numRuns: 15 },
    );
  });

  test('the inverse is that of plain elimination', () => {
    const h = damped(meanProduct(inputs(30, 9), inputs(30, 9)));
    expectSame(
      rowsFrom(() => invert(tensorOf(h))),
      inverse(h),
      1e-4,
    );
  });
});

test('the exponential of a turn by an angle is the rotation by it', () => {
  expectSame(
    rowsFrom(() =>
      f.matrixExponential(
        tensorOf([
          [0, -2.5],
          [2.5, 0],
        ]),
      ),
    ),
    [
      [Math.cos(2.5), -Math.sin(2.5)],
      [Math.sin(2.5), Math.cos(2.5)],
    ],
  );
});

test.each([
  [14, 9],
  [9, 14],
])('a matrix of %i by %i, of rank three, is its own nearest of that rank', (rows, columns) => {
  const a = times(matrix(rows, 3, 1), matrix(3, columns, 2));
  const [up, down] = scoped(() =>
    Object.values(lowRank(tensorOf(a), 3))
      .slice(0, 2)
      .map(arrayOf),
  );
  expectSame(times(up, down), a, 1e-4);
  expectRatio(sumOfSquares(up), sumOfSquares(down), 1e-4);
});

test('the inverse and the exponential have the slopes of finite differences', () => {
  scoped(() => {
    const [a, probe] = [tensorOf(plus(identity(5), scaled(matrix(5, 5, 3), 0.2))), tensorOf(matrix(5, 5, 4))];
    for (const map of [f.inverse, f.matrixExponential])
      expectSlopes([a], ([x]) => f.sum(f.multiply(map(x), probe)));
  });
});
