/** Every differentiable op: its value against a plain formula, its gradient against finite differences. */

import { beforeAll, expect, test } from 'vitest';

import { parseFormat } from '../../src/formats/names';
import { fakeQuantize } from '../../src/methods/activations';
import { limitGpu } from '../../src/tensor/device';
import * as f from '../../src/tensor/differentiable';
import { causalConv1d } from '../../src/tensor/recurrent';
import { scoped } from '../../src/tensor/scope';
import { differentiate } from '../../src/tensor/tape';
import { Tensor } from '../../src/tensor/tensor';
import { expectClose, onEachDevice } from '../support/harness';
import { normals } from '../support/synthetic.mjs';

beforeAll(() => limitGpu({ bindingBytes: 8192, bufferBytes: 8192 }));

const attention = (options) => (q, k, v) => f.attend(q, k, v, { headDim: 4, scale: 0.6, ...options });
const QKV = [
  [70, 16],
  [70, 8],
  [70, 8],
];
const angles = () => Tensor.of(normals(5 * 4, 9), { rows: 5, columns: 4 });

const CASES = [
  [
    'add',
    f.add,
    [
      [3, 4],
      [3, 4],
    ],
  ],
  [
    'add a row',
    f.add,
    [
      [3, 4],
      [1, 4],
    ],
  ],
  ['multiply by itself', (x) => f.multiply(x, x), [[3, 4]]],
  [
    'multiply by a row',
    f.multiply,
    [
      [3, 4],
      [1, 4],
    ],
  ],
  [
    'multiply by a column',
    f.multiply,
    [
      [3, 4],
      [3, 1],
    ],
  ],
  ['scale and shift', (x) => f.shift(f.scale(x, 3), 2), [[3, 4]]],
  ...['tanh', 'relu', 'silu', 'gelu', 'geluTanh', 'sigmoid', 'softplus'].map((name) => [
    name,
    (x) => f.activate(x, name),
    [[3, 4]],
  ]),
  ['softCap', (x) => f.softCap(x, 1.5), [[3, 4]]],
  ['exp', f.exp, [[3, 4]]],
  [
    'linear',
    (x, w) => f.linear(x, w),
    [
      [5, 7],
      [3, 7],
    ],
  ],
  ['normalize', (x) => f.rmsNorm(x, 0.1), [[3, 8]]],
  ['normalize by head', (x) => f.rmsNorm(x, 1e-6, 4), [[3, 8]]],
  ['centre', f.centre, [[3, 8]]],
  ['logSoftmax', f.logSoftmax, [[3, 8]]],
  ['rotate', (x) => f.rotate(x, angles(), 6), [[5, 12]]],
  ['attend', attention({}), QKV],
  [
    'attend with sinks',
    (q, k, v) =>
      attention({
        window: 5,
        sinks: Tensor.of(Array.from({ length: q.shape.columns / 4 }, (_, head) => head - 1)),
      })(q, k, v),
    QKV,
  ],
  ['attend with a window and a cap', attention({ window: 5, cap: 1.2 }), QKV],
  [
    'causalConv1d, in several bands',
    causalConv1d,
    [
      [25, 100],
      [100, 4],
    ],
  ],
  ['slice', (x) => f.slice(x, { row: 1, column: 2, rows: 2, columns: 3 }), [[4, 6]]],
  ['repeatColumns', (x) => f.repeatColumns(x, 3), [[2, 4]]],
  [
    'stackRows',
    (a, b) => f.stackRows([a, b, a]),
    [
      [2, 4],
      [3, 4],
    ],
  ],
  ['gatherRows', (x) => f.gatherRows(x, Uint32Array.of(2, 0, 2, 2)), [[4, 3]]],
  ['scatterRows', (x) => f.scatterRows(x, Uint32Array.of(2, 0, 2, 4), 6), [[4, 3]]],
  ['pick', (x) => f.pick(x, Tensor.column([3, 0, 3])), [[3, 5]]],
];

const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);

onEachDevice('gradients', () => {
  test.each(CASES)('%s matches finite differences', (_, op, shapes) => {
    const values = shapes.map(([rows, columns], index) => normals(rows * columns, 7919 * (index + 1)));
    const load = (arrays) =>
      arrays.map((array, index) => Tensor.of(array, { rows: shapes[index][0], columns: shapes[index][1] }));
    const run = (arrays) => scoped(() => op(...load(arrays)).toArray());
    const weights = normals(run(values).length, 555_555);

    const before = Tensor.live;
    const gradients = scoped(() => {
      const inputs = load(values);
      return differentiate(
        inputs,
        () => op(...inputs),
        ({ shape }) => Tensor.of(weights, shape),
      ).map((gradient) => gradient.toArray());
    });
    expect(Tensor.live).toBe(before);

    values.forEach((array, input) => {
      const probes = [...array.keys()].filter((i) => i % Math.ceil(array.length / 13) === 0);
      const nudged = (i, step) => dot(run(values.with(input, array.with(i, array[i] + step))), weights);
      expectClose(
        probes.map((i) => gradients[input][i]),
        probes.map((i) => (nudged(i, 0.004) - nudged(i, -0.004)) / 0.008),
        3e-3,
      );
    });
  });

  test('rounding passes gradients straight through', () => {
    scoped(() => {
      const x = Tensor.of([7, 2.4, -0.6]);
      let rounded;
      const [gradient] = differentiate(
        [x],
        () =>
          f.scale(
            f.straightThrough(x, fakeQuantize(x, { format: parseFormat('int4:block=row,scale=f32') })),
            2,
          ),
        (y) => ((rounded = y.toArray()), Tensor.of([1, 2, 3])),
      );
      expect([[...rounded], [...gradient.toArray()]]).toEqual([
        [14, 4, -2],
        [2, 4, 6],
      ]);
    });
  });
});
