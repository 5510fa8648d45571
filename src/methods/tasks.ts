/** Pieces and rearrangements of a task. Call these within a scope. */

import type { PartOutline, Scales } from '../formats/quantized';
import type { Split } from '../formats/split';
import { arrangeTiles } from '../formats/tiles';
import type { Span } from '../protocol/geometry';
import { itemAt } from '../protocol/lists';
import { gatherColumns, gatherRows } from '../tensor/algebra';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';
import { roundedValues } from './rounding/nearest';
import type { OutputFisher, Task } from './stages';

export function reordered(task: Task, { along, order, bands }: Split): Task {
  const { weights, fisher, outputFisher, importance, peaks, hessian, format } = task;
  if (!order) return { ...task, globalScale: undefined };
  const gather = (x: Tensor): Tensor =>
    along === 'tiles'
      ? arrangeTiles(x, { size: format.block.rows, order })
      : (along === 'rows' ? gatherRows : gatherColumns)(x, order);
  const inputs = along === 'columns' && {
    importance: importance && gather(importance),
    peaks: peaks && gather(peaks),
    hessian: hessian?.derive(gather(gatherRows(hessian.matrix, order))),
  };
  return {
    ...task,
    ...inputs,
    weights: gather(weights),
    fisher: fisher && gather(fisher),
    outputFisher:
      outputFisher &&
      (along === 'rows'
        ? { ...outputFisher, rows: order.map((row) => itemAt(outputFisher.rows, row)) }
        : outputFisher),
    // Bands in other formats fit their own.
    globalScale: bands.length === 1 && bands[0]?.format === format ? task.globalScale : undefined,
  };
}

export const forRows = (fisher: OutputFisher | undefined, { start, end }: Span): OutputFisher | undefined =>
  fisher && { ...fisher, rows: fisher.rows.subarray(start, end) };

export function within(task: Task, { region, format }: PartOutline): Task {
  const { weights, fisher, mask, importance, peaks, hessian } = task;
  const { column, columns } = region;
  return {
    ...task,
    format,
    weights: weights.slice(region),
    fisher: fisher?.slice(region),
    outputFisher: forRows(task.outputFisher, { start: region.row, end: region.row + region.rows }),
    mask: mask?.slice(region),
    importance: importance?.slice({ ...region, row: 0, rows: 1 }),
    peaks: peaks?.slice({ ...region, row: 0, rows: 1 }),
    hessian:
      hessian && columns < weights.shape.columns
        ? hessian.derive(hessian.matrix.slice({ row: column, column, rows: columns, columns }))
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
