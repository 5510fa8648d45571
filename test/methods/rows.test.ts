/** Passing errors from row to row, under the Fisher information of the outputs. */

import { expect, test } from 'vitest';

import { backpropagate } from '../../src/analysis/backpropagation';
import { sliceName } from '../../src/analysis/collectors';
import { parseFormat } from '../../src/formats/names';
import { runnable } from '../../src/loading/network';
import { openWholeModel } from '../../src/loading/open';
import { Hessian } from '../../src/methods/calibration/hessian';
import { quantizeWeight } from '../../src/methods/pipeline';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { diagonal, indices } from '../../src/tensor/algebra';
import { allRows } from '../../src/tensor/matrix';
import { fixture } from '../support/files.mjs';
import { diagonalPart, plus, times, trace, transpose } from '../support/linear-algebra';
import {
  arrayOf,
  damped,
  expectSame,
  inputs,
  matrix,
  meanProduct,
  rowsFrom,
  tensorOf,
} from '../support/methods';

const x = inputs(300, 256);
const hessian = meanProduct(x, x);
const weights = matrix(24, 256, 1);
// Gradients in a few directions, with a little of every other.
const gradients = times(matrix(64, 3, 2), matrix(3, 24, 3));
const fisher = damped(meanProduct(gradients, gradients), 0.02);

const roundedUnder = (format, outputs) =>
  rowsFrom(() => {
    const h = tensorOf(hessian);
    const task = {
      name: 'w',
      weights: tensorOf(weights),
      format: parseFormat(format),
      hessian: Hessian.of(h),
      importance: diagonal(h).transpose(),
      outputFisher: outputs && { slices: [tensorOf(outputs)], rows: indices(weights.length) },
    };
    return quantizeWeight(task, resolveRecipe({ rounding: 'gptq' }).method).decode(
      allRows(task.weights.shape),
    );
  });

test.each(['uint3', 'q2_k', 'iq3_xxs', 'nvfp4'])('%s: it lowers the loss under both factors', (format) => {
  const lossOf = (values) => {
    const error = plus(weights, values, -1);
    return trace(times(fisher, times(times(error, hessian), transpose(error))));
  };
  expect(lossOf(roundedUnder(format, fisher))).toBeLessThan(0.6 * lossOf(roundedUnder(format)));
});

test.each(['uint3', 'q2_k', 'iq3_xxs'])('%s: unrelated outputs leave every row as GPTQ has it', (format) => {
  expectSame(roundedUnder(format, diagonalPart(fisher)), roundedUnder(format));
});

test('the pass sums the gradients at the outputs of dense layers, each token by its norm', async () => {
  const network = runnable(await openWholeModel(fixture('families/mixtral')));
  const sequences = [Uint32Array.of(3, 9, 4, 7, 1)];
  const job = { labels: 'sampled', seed: 1, memoryBytes: 1e9 };
  const delivered = new Map();
  const deliver = (name, share) => void delivered.set(name, arrayOf(share));
  await backpropagate(network, sequences, { ...job, quantity: 'output-fisher', deliver });

  const seen = new Map();
  const tap = () => ({ see: (weight, _, g) => seen.set(weight, arrayOf(g)), [Symbol.dispose]() {} });
  await backpropagate(network, sequences, { ...job, quantity: 'fisher', deliver() {}, tap });
  const dense = [...seen.keys()].filter((weight) => !weight.includes('experts'));
  expect([...delivered.keys()].sort()).toEqual(dense.map((weight) => sliceName(weight, 0)).sort());
  const tempered = seen.get(dense[0]).map((g) => g.map((value) => value / Math.sqrt(Math.hypot(...g))));
  expectSame(delivered.get(sliceName(dense[0], 0)), meanProduct(tempered, tempered));
});
