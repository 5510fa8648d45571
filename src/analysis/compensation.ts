/**
 * How much of a rounding error GPTQ leaves, for each input channel.
 *
 * GPTQ passes a column's error on to the later columns, as far as their inputs predict its own. What they cannot predict
 * stays. The prediction is fitted to some tokens and judged on the rest, so that overfitting counts too.
 */

import { range, sum } from 'd3-array';

import {
  ascending,
  diagonal,
  gatherColumns,
  gatherRows,
  joinColumns,
  matmul,
  ones,
  OVER_COLUMNS,
  OVER_ROWS,
  stackRows,
} from '../tensor/algebra';
import { type ColumnOrder, inverseCholesky, largestFirst, LATTICE_ORDER } from '../tensor/cholesky';
import { withPrecision } from '../tensor/precision';
import { scoped } from '../tensor/scope';
import { COLUMN, ROW, type Tensor } from '../tensor/tensor';

/** The rows of the result: for single columns, and for the points of a lattice, which cannot be parted. */
export const COMPENSATION_ORDERS = { columns: {}, lattice: LATTICE_ORDER } satisfies Record<
  string,
  ColumnOrder
>;

const HELD_OUT_SHARE = 1 / 4;
/** Channels are taken in slices, which finds most of the correlation for a small part of the work. */
const WIDEST_SLICE = 1024;
const TOKENS_PER_CHANNEL = 2;
/** Of the mean diagonal: this, plus the channels over the tokens. */
const DAMPING = 0.05;
/** A channel that is nearly silent on the held-out tokens could show any ratio. */
const MOST_LEFT = 1.5;

/** `inputs` are [tokens, channels]. The result is [orders, channels], and about one where nothing is made up for. */
export function sharesLeft(inputs: readonly Tensor[]): Tensor {
  const tokens = sum(inputs, ({ shape }) => shape.rows);
  const width = inputs[0]?.shape.columns ?? 0;
  const fitted = Math.floor((1 - HELD_OUT_SHARE) * tokens);
  const run = LATTICE_ORDER.together;
  const widest = Math.min(WIDEST_SLICE, Math.max(run, fitted / TOKENS_PER_CHANNEL));
  const step = run * Math.ceil(width / Math.ceil(width / widest) / run);
  return scoped(() => {
    // A few tokens have massive activations, and would else decide everything.
    const norms = stackRows(inputs.map((x) => x.pool(ROW, 'norm')));
    const ofSlice = (start: number): Tensor => {
      const columns = { start, end: Math.min(width, start + step) };
      const x = stackRows(inputs.map((own) => own.sliceColumns(columns)))
        .divide(norms)
        .finiteOr(0);
      return fitted > 0
        ? leftInSlice(x.sliceRows({ start: 0, end: fitted }), x.sliceRows({ start: fitted, end: tokens }))
        : allLeft(x);
    };
    return joinColumns(range(0, width, step).map((start) => scoped(() => ofSlice(start))));
  });
}

const allLeft = ({ shape }: Tensor): Tensor =>
  ones({ rows: Object.keys(COMPENSATION_ORDERS).length, columns: shape.columns });

function leftInSlice(fitted: Tensor, heldOut: Tensor): Tensor {
  const { rows: tokens, columns: width } = fitted.shape;
  const hessian = withPrecision('fast', () => matmul(fitted, fitted, OVER_ROWS));
  const squares = diagonal(hessian).toArray();
  const ridge = ((DAMPING + width / tokens) * sum(squares)) / width;
  const power = (x: Tensor): Tensor => x.pool(COLUMN, 'norm').map('square');
  const under = (wanted: ColumnOrder): Tensor | undefined => {
    const order = largestFirst(squares, width % LATTICE_ORDER.together === 0 ? wanted : {});
    const inverse = inverseCholesky(gatherColumns(gatherRows(hessian, order), order), ridge);
    if (!inverse) return undefined;
    const x = gatherColumns(heldOut, order);
    // Row j of the inverse factor, over its pivot, takes from channel j what the later ones predict.
    const unpredicted = withPrecision('fast', () =>
      matmul(x, inverse.divide(diagonal(inverse)), OVER_COLUMNS),
    );
    return gatherColumns(power(unpredicted).divide(power(x)).finiteOr(1).min(MOST_LEFT), ascending(order));
  };
  const rows = Object.values(COMPENSATION_ORDERS).map(under);
  return rows.every((row) => !!row) ? stackRows(rows) : allLeft(fitted);
}
