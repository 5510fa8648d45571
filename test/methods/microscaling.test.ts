/** The figures that the MR-GPTQ and MX-PTQ papers imply for their formats and rotations. */

import { expect, test } from 'vitest';

import { fromBasis, toBasis } from '../../src/formats/basis';
import { parseFormat } from '../../src/formats/names';
import { fakeQuantize } from '../../src/methods/activations';
import { quantizeWeight } from '../../src/methods/pipeline';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { fitSharedScale } from '../../src/methods/scales/global';
import { allRows } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { expectClose } from '../support/harness';
import { identity, plus, scaled, sumOfSquares, times, transpose } from '../support/linear-algebra';
import { arrayOf, expectRatio, laplaces, matrix, roundWith, tensorOf } from '../support/methods';
import { rowsOf } from '../support/running';
import { normals } from '../support/synthetic.mjs';

const roundRow = (format, values) => roundWith({}, format, [values]).values[0];

/** The mean over blocks of the relative squared error, and of that of each block's largest value. */
function blockErrors(data, format, size, isRotated = false) {
  const basis = isRotated ? [{ kind: 'hadamard', size }] : [];
  const values = scoped(() => {
    const turned = toBasis(Tensor.of(data, { rows: data.length / 1024, columns: 1024 }), basis);
    return fromBasis(
      fakeQuantize(turned, { format: parseFormat(`${format},block=${size}`) }),
      basis,
    ).toArray();
  });
  const sums = { relative: 0, top: 0, error: 0 };
  for (let start = 0; start < data.length; start += size) {
    let [error, energy, top] = [0, 0, start];
    for (let i = start; i < start + size; i++) {
      [error, energy] = [error + (values[i] - data[i]) ** 2, energy + data[i] ** 2];
      if (Math.abs(data[i]) > Math.abs(data[top])) top = i;
    }
    sums.relative += (error / energy) * (size / data.length);
    sums.top += (values[top] / data[top] - 1) ** 2 * (size / data.length);
    sums.error += error / data.length;
  }
  return sums;
}

const [LAPLACE, NORMAL] = [laplaces(2 ** 20), normals(2 ** 20)];
const [EXACT, NVFP4, OCP, THIRDS] = [
  'e2m1:scale=f32',
  'nvfp4:scale=e4m3',
  'mxfp4:rule=ocp',
  'mxfp4:rule=thirds',
];

test.each([
  { kind: 'hadamard', size: 16 },
  { kind: 'dct', size: 12 },
  { kind: 'dct', size: 48, seed: 3 },
])('%o is orthogonal, and keeps products and errors', (rotation) => {
  const [x, w] = [matrix(5, 48, 1), matrix(7, 48, 2)];
  const turn = (rows, way = toBasis) => scoped(() => arrayOf(way(tensorOf(rows), [rotation])));
  const r = turn(identity(48));
  expectClose(times(r, transpose(r)).flat(), identity(48).flat(), 1e-6);
  expectClose(times(turn(x), transpose(turn(w))).flat(), times(x, transpose(w)).flat(), 1e-6);
  const { values } = roundWith({}, 'nvfp4', turn(w));
  expectRatio(
    sumOfSquares(plus(turn(values, fromBasis), w, -1)),
    sumOfSquares(plus(values, turn(w), -1)),
    1e-4,
  );
});

test('FP4 ties go to the even code, and the factor 4/3 saves the largest value from clipping', () => {
  expect(roundRow('mxfp4:block=8', [0.25, 0.75, 1.25, 1.75, 2.5, 3.5, 5, 6])).toEqual([
    0, 1, 1, 2, 2, 4, 4, 6,
  ]);
  expect(roundRow(`${OCP},block=4`, [7, -2.6, 0.3, 1.2])).toEqual([6, -3, 0.5, 1]);
  expectClose(roundRow(`${THIRDS},block=4`, [7, -2.6, 0.3, 1.2]), [8, -8 / 3, 0, 4 / 3], 1e-6);
});

test.each([
  [OCP, 1, 4, 8],
  [THIRDS, 4 / 3, 3, 6],
])("under %s a block's maximum over its scale has its range", (format, factor, low, high) => {
  const rows = matrix(2000, 32, 5);
  const ratios = roundWith({}, format, rows).scales.map(
    ([scale], row) => Math.max(...rows[row].map(Math.abs)) / (factor * scale),
  );
  expect([Math.floor(Math.min(...ratios)), Math.floor(Math.max(...ratios)) + 1]).toEqual([low, high]);
});

test.each([
  [8, 0.00627, 0.00733],
  [16, 0.0084, 0.009],
  [32, 0.01047, 0.01026],
  [64, 0.01247, 0.01115],
  [128, 0.0145, 0.01182],
])(
  'Laplace data in blocks of %i errs by %f plain and %f rotated, on exact scales',
  (size, plain, rotated) => {
    const errors = blockErrors(LAPLACE, EXACT, size);
    expectRatio(errors.relative, plain, 0.02);
    expect(errors.top).toBeLessThan(1e-13);
    expectRatio(blockErrors(LAPLACE, EXACT, size, true).relative, rotated, 0.02);
  },
);

test.each([
  ['Laplace', NVFP4, 16, 0.00867, 0.00918],
  ['Laplace', OCP, 32, 0.0155, 0.0133],
  ['Laplace', THIRDS, 32, 0.017, 0.0136],
  ['Normal', NVFP4, 16, 0.009, 0.009],
  ['Normal', OCP, 32, 0.0134, 0.0134],
])('%s data as %s errs as derived, plain and rotated', (name, format, size, ...expected) => {
  for (const [isRotated, error] of expected.entries())
    expectRatio(
      blockErrors(name === 'Normal' ? NORMAL : LAPLACE, format, size, !!isRotated).relative,
      error,
      0.02,
    );
});

test("rotation costs NVFP4 its hold on each block's largest value", () => {
  expect([false, true].map((isRotated) => blockErrors(LAPLACE, NVFP4, 16, isRotated).top.toFixed(4))).toEqual(
    ['0.0007', '0.0017'],
  );
});

test('MXINT rounds as worked by hand, is idempotent, and commutes with powers of two', () => {
  expect(roundRow('mxint4:block=4', [1.9, -0.6, 0.3, 0.1])).toEqual([1.75, -0.5, 0.25, 0]);
  expect(roundRow('mxint3:block=4', [1.9, -0.6, 0.3, 0.1])).toEqual([1.5, -0.5, 0.5, 0]);
  // The lowest code has no mirror image, and raises the next exponent when a block is rounded again.
  const rows = matrix(50, 32, 6).map((row) => row.map(Math.abs));
  const { values } = roundWith({}, 'mxint4', rows);
  expect(roundWith({}, 'mxint4', values).values).toEqual(values);
  expect(roundWith({}, 'mxint4', scaled(rows, 2 ** -7)).values).toEqual(scaled(values, 2 ** -7));
});

test.each([
  [8, 16, 0.0073],
  [4, 16, 0.117],
  [3, 16, 0.236],
  [8, 128, 0.0091],
  [4, 128, 0.1456],
  [3, 128, 0.2913],
])('MXINT%i in blocks of %i errs by %f on normal data', (bits, size, expected) => {
  expectRatio(Math.sqrt(blockErrors(NORMAL, `mxint${bits}:rule=ocp`, size).error), expected, 0.01);
});

test.each(
  ['shrink', 'search'].flatMap((scales) =>
    ['mxfp4', 'nvfp4', 'uint3:block=32', 'int4:block=row', 'fp8:block=4x4'].map((format) => [scales, format]),
  ),
)('%s on %s errs no more than the plain scales', (scales, format) => {
  const rows = rowsOf(LAPLACE.subarray(0, 8192), 128);
  const errorOf = (recipe) => sumOfSquares(plus(rows, roundWith(recipe, format, rows).values, -1));
  expect(errorOf({ scales })).toBeLessThanOrEqual(errorOf({}));
});

test("fitting NVFP4's tensor scale in turn with its blocks' scales can only lower the error of the weights that share it", async () => {
  const format = parseFormat('nvfp4');
  const errorAfter = async (alternations, seed) => {
    const sharers = [1, 2].map((size) => ({
      weights: tensorOf(matrix(4, 64, seed + size, size)),
      format,
      basis: [],
    }));
    const { method } = resolveRecipe({ scales: { name: 'shrink', alternations } });
    const globalScale = await fitSharedScale(() => sharers, method.scales);
    const errors = sharers.map(({ weights }) =>
      scoped(() =>
        quantizeWeight({ name: '', weights, format, globalScale }, method)
          .decode(allRows(weights.shape))
          .subtract(weights)
          .reduce('norm'),
      ),
    );
    return Math.hypot(...errors);
  };
  const ratios = [];
  for (const seed of [0, 10, 20, 30, 40, 50])
    ratios.push((await errorAfter(3, seed)) / (await errorAfter(0, seed)));
  expect(Math.max(...ratios)).toBeLessThanOrEqual(1);
  expect(Math.min(...ratios)).toBeLessThan(1);
});
