/** A weight's Fisher-weighted squared error in each of several formats, from a sample of its rows. */

import { bisectRight, cumsum, rollup, range } from 'd3-array';

import { type Format, roundsByRows } from '../../formats/format';
import { itemAt } from '../../protocol/lists';
import { gatherRows } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import { ROW, Tensor } from '../../tensor/tensor';
import { rtnValues } from '../pipeline';

/** For a weight, or among all the weights that share a format. */
const SAMPLED_ROWS = 64;
const FEWEST_ROWS = 8;

/**
 * Fisher is taken as the outer product of its sums over rows and over columns, divided by their total. Both are rows.
 * `left` is the share of each column's error that the method will leave. `sharers` is how many weights will get the same format as this one.
 */
export function weighedErrors(
  weights: Tensor,
  fisher: { rows: Tensor; columns: Tensor; left?: (format: Format) => Tensor },
  formats: readonly Format[],
  sharers = 1,
): number[] {
  return scoped(() => {
    const shares = fisher.columns.divide(fisher.columns.reduce('sum') || 1);
    const all = { weights, ofRows: fisher.rows.transpose() };
    const sample = sampleRows(all, Math.max(FEWEST_ROWS, Math.ceil(SAMPLED_ROWS / sharers)));
    return formats.map((format) => {
      const { weights: own, ofRows } = roundsByRows(format) ? sample : all;
      return scoped(() => {
        const ofColumns = shares.multiply(fisher.left?.(format) ?? 1);
        // A few huge inputs would else look fatal, though a search for scales can spare the weights that read them.
        const squares = rtnValues(own, format, ofColumns).subtract(own).map('square');
        return squares.multiply(ofColumns).pool(ROW, 'sum').multiply(ofRows).reduce('sum');
      });
    });
  });
}

interface WeighedRows {
  weights: Tensor;
  /** A column. */
  ofRows: Tensor;
}

/**
 * A few rows hold much of the loss, so each is drawn in proportion to its Fisher times its squared norm, at even steps
 * along their running sum, and then counts for the rows that it stands for. Call it within a scope.
 */
function sampleRows(all: WeighedRows, count: number): WeighedRows {
  const { weights, ofRows } = all;
  const fisher = ofRows.toArray();
  const norms = weights.pool(ROW, 'norm').toArray();
  const stakes = Array.from(fisher, (own, row) => own * itemAt(norms, row) ** 2);
  const running = cumsum(stakes);
  const step = itemAt(running, running.length - 1) / count;
  if (weights.shape.rows <= count || !(step > 0)) return all;
  const draws = rollup(
    range(count),
    ({ length }) => length,
    (draw) => bisectRight(running, (draw + 0.5) * step),
  );
  return {
    weights: gatherRows(weights, Uint32Array.from(draws.keys())),
    ofRows: Tensor.column(Array.from(draws, ([row, times]) => (times * step) / itemAt(norms, row) ** 2)),
  };
}
