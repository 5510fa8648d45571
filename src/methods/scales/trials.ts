/** Choosing among storable scales, block by block. Call these within a scope. */

import type { Format } from '../../formats/format';
import type { Scales } from '../../formats/quantized';
import { choose } from '../../tensor/algebra';
import { bestCandidates, type ScaleCandidate, type Weighting } from '../../tensor/fitting';
import { owning, scoped, unscoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { roundedValues } from '../rounding/nearest';
import type { Task } from '../stages';
import { effective, type SharedScales, storable } from './storable';

/** Whether the fitting kernels can take its blocks. */
export const liesInRows = ({ block }: Format, { shape }: Tensor): boolean =>
  block.rows === 1 && (block.columns === Infinity || shape.columns % block.columns === 0);

/** Each block's candidate of least weighted squared error, once made storable. */
export function leastError(
  { weights, format }: Task,
  weighting: Weighting,
  candidates: readonly ScaleCandidate[],
  frame: SharedScales,
): Scales {
  if (!liesInRows(format, weights)) {
    return leastLoss(
      weights,
      format,
      candidates.map((own) => storable(own, format, frame)),
      (error) => error.map('square').multiply(weighting.importance).pool(format.block, 'sum'),
    );
  }
  const exact = candidates.map((own) => scoped(() => effective(storable(own, format, frame), format)));
  return storable(bestCandidates(weights, weighting, format.element, exact), format, frame);
}

/** The same by any loss, for formats that are not nested. Of equals, the first wins. */
export function leastLoss(
  weights: Tensor,
  format: Format,
  candidates: readonly Scales[],
  lossOf: (error: Tensor) => Tensor,
): Scales {
  let best: (Scales & { losses: Tensor } & Disposable) | undefined;
  for (const own of candidates) {
    using before = best;
    const merge = (): Scales & { losses: Tensor } => {
      const losses = lossOf(roundedValues(weights, format, own).subtract(weights));
      const least = before?.losses.min(losses) ?? losses;
      const keep = (old?: Tensor, fresh?: Tensor): Tensor | undefined =>
        before && old && fresh ? choose(least.equals(before.losses), old, fresh) : fresh?.share();
      return {
        ...own,
        scales: keep(before?.scales, own.scales) ?? own.scales,
        zeros: keep(before?.zeros, own.zeros),
        offsets: keep(before?.offsets, own.offsets),
        losses: least,
      };
    };
    best = owning(unscoped(merge));
  }
  using found = best;
  if (!found) throw new Error('There are no candidates.');
  return {
    scales: found.scales.share(),
    zeros: found.zeros?.share(),
    offsets: found.offsets?.share(),
    globalScale: found.globalScale,
  };
}
