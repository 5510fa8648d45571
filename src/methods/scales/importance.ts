import { Tensor } from '../../tensor/tensor';
import type { Task } from '../stages';

/** A channel that calibration never saw at work still counts for a little. */
const LEAST_IMPORTANCE = 0.01;

export function importanceOf({ weights, importance }: Task): Tensor {
  const mean = importance ? importance.reduce('sum') / weights.shape.columns : 0;
  return importance && mean > 0
    ? importance.divide(mean).add(LEAST_IMPORTANCE)
    : Tensor.zeros({ ...weights.shape, rows: 1 }).add(1);
}
