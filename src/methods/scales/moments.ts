/** Scales from one statistic of each block, with no search. */

import { type Element, float, highest, lowest } from '../../formats/elements';
import { type Format, hasGlobalScale } from '../../formats/format';
import { type Scales, scalingOf } from '../../formats/quantized';
import { roundScales } from '../../formats/scales';
import type { Shape } from '../../protocol/geometry';
import { allRows } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { ELEMENT, Tensor } from '../../tensor/tensor';

interface Rule {
  /** The statistic of each block. */
  reach: (weights: Tensor, block: Shape) => Tensor;
  /** The element value that the scale takes it to. */
  target: (element: Element) => number;
}

/** Floats of very wide range are not stretched to their maximum, which would leave no range for the scale. */
const LARGEST_TARGET = 2 ** 16;

const shorterSide = (element: Element): number =>
  Math.min(highest(element), -lowest(element), LARGEST_TARGET);

const RULES: Record<Format['scaling'], Rule> = {
  absmax: { reach: (weights, block) => weights.pool(block, 'extreme').abs(), target: shorterSide },
  signmax: {
    reach: (weights, block) => weights.pool(block, 'extreme'),
    target: (element) => (element.family === 'signed' ? lowest(element) : shorterSide(element)),
  },
  // The targets for integers and floats are those of "Optimal Formats for Weight Quantisation".
  rms: {
    reach: blockRms,
    target: (element) =>
      element.family === 'signed' ? highest(element) / Math.sqrt(3) : Math.min(highest(element) / 3, 2),
  },
  // The range always holds zero, so that the zero point is a code. Halves of it cannot overflow.
  minmax: {
    reach: (weights, block) =>
      weights.pool(block, 'max').max(0).divide(2).subtract(depth(weights, block).divide(2)),
    target: (element) => highest(element) / 2,
  },
};

/** `globalScale` is for tensors that must share one; by default each gets its own. */
export function fitByMoments(weights: Tensor, format: Format, globalScale?: number): Scales {
  return scoped(() => {
    const { element, block, scaling } = format;
    const rule = RULES[scaling];
    const stretch = hasGlobalScale(format) ? (globalScale ?? fitGlobalScale(weights, format)) : undefined;
    const scales = roundScales(
      rule.reach(weights, block),
      rule.target(element) / (stretch ?? 1),
      format.scale,
      format.rule,
    );
    if (scaling !== 'minmax') return { scales, globalScale: stretch };

    const steps = scalingOf(format, { scales, globalScale: stretch }, allRows(weights.shape)).scales;
    const zeroCodes = depth(weights, block).abs().encode(element.grid, { scales: steps, block: ELEMENT });
    return { scales, zeros: zeroCodes.decode(element.values), globalScale: stretch };
  });
}

/** The F32 that stretches the largest block scale to the top of E4M3. */
export function fitGlobalScale(weights: Tensor, { element, block, scaling }: Format): number {
  const { reach, target } = RULES[scaling];
  const largestScale = scoped(() => Math.abs(reach(weights, block).reduce('extreme') / target(element)));
  // The cap keeps a tensor of zeros finite, and lets any other tensor of its set decide.
  return Math.fround(Math.min(highest(float(4, 3)) / largestScale, 2 ** 100));
}

/** How far below zero each block goes, as a value of at most zero. */
function depth(weights: Tensor, block: Shape): Tensor {
  return weights.pool(block, 'min').min(0);
}

function blockRms(weights: Tensor, block: Shape): Tensor {
  // Tiles at the far edges may hold fewer weights; the norm of ones is the root of their count.
  const { rows, columns } = weights.shape;
  const rootCount = (shape: Shape): Tensor => Tensor.zeros(shape).add(1).pool(block, 'norm');
  return weights
    .pool(block, 'norm')
    .divide(rootCount({ rows, columns: 1 }))
    .divide(rootCount({ rows: 1, columns }));
}
