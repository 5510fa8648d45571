/** One global scale for several weights. Runtimes fuse q, k and v into one matrix with one such scale, and gate and up likewise. */

import { type Basis, toBasis } from '../../formats/basis';
import { type Format, hasGlobalScale } from '../../formats/format';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { roundedValues } from '../rounding/nearest';
import type { ScaleFitter } from '../stages';
import { fitGlobalScale } from './moments';

/** A weight, or some of its rows, in no basis. */
export interface Sharer {
  weights: Tensor;
  format: Format;
  basis: Basis;
}

type Sharers = () => Iterable<Sharer> | AsyncIterable<Sharer>;

/** Beside powers of two, it is a constant. */
export const hasFreeGlobalScale = (format: Format): boolean =>
  hasGlobalScale(format) && format.scale !== 'e8m0';

/** The least of those that each would choose alone, which clips none of them. Nothing, if their formats have none. */
export async function fitSharedScale(sharers: Sharers, fitter: ScaleFitter): Promise<number | undefined> {
  let scale = Infinity;
  for await (const { weights, format, basis } of sharers()) {
    if (hasGlobalScale(format))
      scale = Math.min(
        scale,
        scoped(() => fitGlobalScale(toBasis(weights, basis), format)),
      );
  }
  if (scale === Infinity) return undefined;
  return fitter.alternations ? await alternate(sharers, fitter, scale, fitter.alternations) : scale;
}

/** A search of the blocks may miss the scales that they had before, so the best turn is kept, and not the last. */
async function alternate(
  sharers: Sharers,
  fitter: ScaleFitter,
  first: number,
  turns: number,
): Promise<number> {
  let best = { scale: first, error: Infinity };
  let scale = first;
  for (let turn = 0; turn <= turns; turn++) {
    const { error, next } = await refit(sharers, fitter, scale);
    if (error < best.error) best = { scale, error };
    scale = next;
  }
  return best.scale;
}

/** The squared error under `globalScale`, which divides the blocks' scales, and the least-squares scale for those codes. */
async function refit(
  sharers: Sharers,
  { fit }: ScaleFitter,
  globalScale: number,
): Promise<{ error: number; next: number }> {
  let error = 0;
  let products = 0;
  let squares = 0;
  for await (const { weights: given, format, basis } of sharers()) {
    if (!hasFreeGlobalScale(format)) continue;
    scoped(() => {
      const weights = toBasis(given, basis);
      const rounded = roundedValues(weights, format, fit({ name: '', weights, format, globalScale }));
      error += rounded.subtract(weights).reduce('norm') ** 2;
      products += rounded.multiply(weights).reduce('sum');
      squares += rounded.reduce('norm') ** 2;
    });
  }
  return { error, next: products > 0 ? Math.fround((globalScale * squares) / products) : globalScale };
}
