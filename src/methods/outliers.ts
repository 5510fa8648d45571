/** The few weights that are stored apart, in 16 bits, for a format that has the option `outliers`. */

import { toScaleType } from '../formats/scales';
import type { outliersOf } from '../formats/split';
import { ones } from '../tensor/algebra';
import { scoped } from '../tensor/scope';
import { largestPlaces, overwrite, type Sparse, valuesAt } from '../tensor/sparse';
import { Tensor } from '../tensor/tensor';
import { declare, type OutlierPicker, type Task } from './stages';

export const largest = declare('largest', 'The weights of largest magnitude.', {}, (): OutlierPicker => ({
  rank: (weights) => weights,
}));

/** From "Channel-Wise Mixed-Precision Quantization for Large Language Models". */
export const worst = declare(
  'worst',
  'The weights that a trial rounding moves farthest.',
  {},
  (): OutlierPicker => ({
    ignores: ({ format }) => [
      !format.outliers && { reason: 'it has no outliers; give it the option outliers=0.0005' },
    ],
    rank: (weights, trial) => trial().subtract(weights),
  }),
);

/** The task with its outliers zeroed, so that they set no scale, and the outliers. Call it within a scope. */
export function setApart(
  task: Task,
  { count, type }: ReturnType<typeof outliersOf>,
  rank: () => Tensor,
): [Task, Sparse?] {
  if (count === 0) return [task];
  const places = scoped(() => largestPlaces(rank(), count));
  const mask = overwrite(ones(task.weights.shape), { places, values: new Float32Array(count) });
  const values = toScaleType(Tensor.of(valuesAt(task.weights, places)), type).toArray();
  return [
    { ...task, weights: task.weights.multiply(mask), mask },
    { places, values },
  ];
}
