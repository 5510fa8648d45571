/** Pieces and rearrangements of a task. Call these within a scope. */

import type { PartOutline, Scales } from '../formats/quantized';
import type { Split } from '../formats/split';
import { gatherColumns, gatherRows } from '../tensor/algebra';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';
import { hessianOf } from './calibration/hessian';
import { roundedValues } from './rounding/nearest';
import type { Task } from './stages';

export function reordered(task: Task, { along, order }: Split): Task {
  const { weights, fisher, importance, hessian } = task;
  const gather = (x: Tensor): Tensor => (along === 'rows' ? gatherRows : gatherColumns)(x, order);
  const inputs = along === 'columns' && {
    importance: importance && gather(importance),
    hessian: hessian && hessianOf(gather(gatherRows(hessian.matrix, order))),
  };
  return {
    ...task,
    ...inputs,
    weights: gather(weights),
    fisher: fisher && gather(fisher),
    globalScale: undefined,
  };
}

export function within(task: Task, { region, format }: PartOutline): Task {
  const { weights, fisher, mask, importance, hessian } = task;
  const { column, columns } = region;
  return {
    ...task,
    format,
    weights: weights.slice(region),
    fisher: fisher?.slice(region),
    mask: mask?.slice(region),
    importance: importance?.slice({ ...region, row: 0, rows: 1 }),
    hessian:
      hessian && columns < weights.shape.columns
        ? hessianOf(hessian.matrix.slice({ row: column, column, rows: columns, columns }))
        : hessian,
  };
}

/** The squared error of rounding to nearest under some scales, weighted by Fisher if `byFisher`. */
export function lossOf({ weights, format, fisher }: Task, scales: Scales, byFisher: boolean): number {
  return scoped(() =>
    roundedValues(weights, format, scales)
      .subtract(weights)
      .map('square')
      .multiply((byFisher && fisher) || 1)
      .reduce('sum'),
  );
}
