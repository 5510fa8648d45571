/**
 * What passes from branch to branch is a record with a row for each token. Its first columns are the residual stream.
 * A model may keep slots beside it, such as keys and values that later layers borrow. The record is one tensor, so
 * whatever stores, spills or differentiates the stream does the same for the slots.
 */

import * as f from '../tensor/differentiable';
import type { Tensor } from '../tensor/tensor';

/** A run of the record's columns. */
export interface Slot {
  start: number;
  width: number;
}

export class StateLayout {
  /** It starts as the width of the residual stream. */
  constructor(public width: number) {}

  reserve(width: number): Slot {
    this.width += width;
    return { start: this.width - width, width };
  }
}

export const readSlot = (state: Tensor, { start, width }: Slot): Tensor =>
  width === state.shape.columns ? state : f.sliceColumns(state, start, width);

/** The record with other values in one slot. */
export function withSlot(state: Tensor, { start, width }: Slot, values: Tensor): Tensor {
  const end = start + width;
  const kept = (first: number, last: number): Tensor[] =>
    first < last ? [f.sliceColumns(state, first, last - first)] : [];
  const parts = [...kept(0, start), values, ...kept(end, state.shape.columns)];
  return parts.length === 1 ? values : f.joinColumns(parts);
}
