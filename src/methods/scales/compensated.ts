/**
 * Scales chosen inside GPTQ's loop. A search beforehand finds the scales that happen to suit the weights
 * as they are, and most of that luck is lost once earlier errors have moved them.
 */

import type { Format } from '../../formats/format';
import type { Scales } from '../../formats/quantized';
import { rowSpans } from '../../model/stream';
import type { Span } from '../../protocol/geometry';
import { stackRows } from '../../tensor/algebra';
import { bestCompensated, type ScaleCandidate } from '../../tensor/fitting';
import { BAND_ELEMENTS } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import type { Factorization } from '../calibration/hessian';
import type { Task } from '../stages';
import { idealScales } from './moments';
import { spaced, starts } from './search';
import { effective, sharedScalesOf, storable } from './storable';
import { liesInRows } from './trials';

/** Each candidate runs the loop within a block, whose work grows with the square of its length. */
const LONGEST_BLOCK = 128;
/** In steps of the grid, off each end of a block's range. */
const TRIMS = spaced(-0.5, 0.7, 7);

export const isSearchable = (format: Format, weights: Tensor): boolean =>
  liesInRows(format, weights) && format.block.columns <= LONGEST_BLOCK;

const candidateRows = ({ scales, offsets }: ScaleCandidate, rows: Span): ScaleCandidate => ({
  scales: scales.sliceRows(rows),
  offsets: offsets?.sliceRows(rows),
});

/** `fitted` is one of the candidates, and settles what blocks share. Call it within a scope. */
export function searchCompensated(
  { weights, format }: Task,
  fitted: Scales,
  { factor, order }: Factorization,
): Scales {
  const [first, frame] = [effective(fitted, format), sharedScalesOf(fitted)];
  // All the candidates together are several times the size of their weights.
  const bands = rowSpans(weights.shape, BAND_ELEMENTS).map((rows) =>
    scoped(() => {
      const [own, factors] = [weights.sliceRows(rows), frame.factors && candidateRows(frame.factors, rows)];
      const others = starts(idealScales(own, format), format, TRIMS).map((start) =>
        scoped(() => effective(storable(start, format, { ...frame, factors }), format)),
      );
      return bestCompensated(own, factor, order, format.element, [candidateRows(first, rows), ...others]);
    }),
  );
  const whole = (field: keyof ScaleCandidate): Tensor => stackRows(bands.map((band) => band[field]));
  return storable({ scales: whole('scales'), offsets: first.offsets && whole('offsets') }, format, frame);
}
