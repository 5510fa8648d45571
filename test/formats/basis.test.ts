import fc from 'fast-check';
import { expect, test } from 'vitest';

import {
  fromBasis,
  inputsFromBasis,
  inputsToBasis,
  rotationMatrix,
  toBasis,
  blockRotation,
} from '../../src/formats/basis';
import { largestHadamard } from '../../src/formats/hadamard';
import { ascending, stackRows } from '../../src/tensor/algebra';
import { randomOrthogonal } from '../../src/tensor/decompositions';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { expectClose } from '../support/harness';
import { identity, times, transpose } from '../support/linear-algebra';
import { expectSame, matrix, rowsFrom, tensorOf } from '../support/methods';
import { normals } from '../support/synthetic.mjs';

test.each([4, 12, 20, 24, 28, 36, 44, 76, 96, 144])(
  'the Hadamard matrix of %i is orthogonal, and all its entries are of one size',
  (size) => {
    const h = rowsFrom(() => rotationMatrix({ kind: 'hadamard', size, seed: 3 }));
    expectSame(times(h, transpose(h)), identity(size));
    expectClose(h.flat().map(Math.abs), h.flat().fill(size ** -0.5), 1e-5);
  },
);

test('a width takes the largest Hadamard matrix that divides it', () => {
  expect([576, 1536, 4096, 14336, 11008, 50, 7].map(largestHadamard)).toEqual([
    576, 1536, 4096, 14336, 256, 2, 1,
  ]);
});

test('four points turn as the LATMiX card has it: one block maximum falls, and the other grows tenfold', () => {
  expectSame(
    rowsFrom(() => toBasis(Tensor.of([10, 1, 0.5, 0.5]), [{ kind: 'hadamard', size: 4 }])),
    [[6, 4.5, 5, 4.5]],
  );
});

const WIDTH = 24;
const seeds = fc.integer({ min: 1, max: 1e6 });
const steps = fc.oneof(
  fc.record({
    kind: fc.constantFrom('hadamard', 'dct'),
    size: fc.constantFrom(4, 12, 24),
    seed: fc.option(seeds, { nil: undefined }),
  }),
  seeds.map((seed) => ({ kind: 'permutation', order: ascending(normals(WIDTH, seed)) })),
  seeds.map((seed) => ({ kind: 'scaling', factors: normals(WIDTH, seed).map((z) => Math.exp(z / 2)) })),
  fc
    .tuple(seeds, fc.constantFrom(1, 2, 4))
    .map(([seed, count]) =>
      scoped(() =>
        blockRotation(
          stackRows(Array.from({ length: count }, (_, index) => randomOrthogonal(6, seed + 4 * index))),
        ),
      ),
    ),
);

test('any basis leaves products as they were, and can be undone on both sides', () => {
  const [x, w] = [matrix(5, WIDTH, 1), matrix(3, WIDTH, 2)];
  fc.assert(
    fc.property(fc.array(steps, { maxLength: 4 }), (basis) => {
      const [turnedX, turnedW] = [
        rowsFrom(() => inputsToBasis(tensorOf(x), basis)),
        rowsFrom(() => toBasis(tensorOf(w), basis)),
      ];
      expectSame(times(turnedX, transpose(turnedW)), times(x, transpose(w)), 1e-4);
      expectSame(
        rowsFrom(() => inputsFromBasis(tensorOf(turnedX), basis)),
        x,
        1e-4,
      );
      expectSame(
        rowsFrom(() => fromBasis(tensorOf(turnedW), basis)),
        w,
        1e-4,
      );
    }),
  );
});
