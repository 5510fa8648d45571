/** Scales from one statistic of each block, with no search. Call these within a scope. */

import { type Element, float, highest, lowest } from '../../formats/elements';
import { type Format, hasGlobalScale } from '../../formats/format';
import type { Scales } from '../../formats/quantized';
import { roundScales, THIRDS_DIVISOR } from '../../formats/scales';
import { inBlocks, type Shape } from '../../protocol/geometry';
import { ones } from '../../tensor/algebra';
import type { ScaleCandidate } from '../../tensor/fitting';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { declare, type ScaleFitter } from '../stages';
import { sharedScalesFor, storable, zerosFor } from './storable';

interface Rule {
  /** The statistic of each block. */
  reach: (weights: Tensor, format: Format) => Tensor;
  /** The element value that the scale takes it to. */
  target: (element: Element) => number;
}

/** Floats of very wide range are not stretched to their maximum, which would leave no range for the scale. */
const LARGEST_TARGET = 2 ** 16;

const shorterSide = (element: Element): number =>
  Math.min(highest(element), -lowest(element), LARGEST_TARGET);

const RULES: Record<Format['scaling'], Rule> = {
  none: { reach: (weights, { block }) => ones(inBlocks(weights.shape, block)), target: () => 1 },
  absmean: {
    reach: (weights, { block }) => blockRms(weights.abs().map('sqrt'), block).map('square'),
    target: (element) => highest(element) / (element.bits > 1 ? 4 : 1),
  },
  absmax: { reach: (weights, { block }) => weights.pool(block, 'extreme').abs(), target: shorterSide },
  signmax: {
    reach: (weights, { block }) => weights.pool(block, 'extreme'),
    target: (element) =>
      element.family !== 'float' && -lowest(element) > highest(element)
        ? lowest(element)
        : shorterSide(element),
  },
  // The targets for integers and floats are those of "Optimal Formats for Weight Quantisation".
  rms: {
    reach: (weights, { block }) => blockRms(weights, block),
    target: (element) =>
      element.family === 'signed' ? highest(element) / Math.sqrt(3) : Math.min(highest(element) / 3, 2),
  },
  // Halves of the range cannot overflow.
  minmax: {
    reach: (weights, format) => top(weights, format).divide(2).subtract(bottom(weights, format).divide(2)),
    target: (element) => highest(element) / 2,
  },
};

/** A codebook is laid out for data whose statistic is one. */
const ruleOf = ({ scaling, family }: Format): Rule =>
  family ? { ...RULES[scaling], target: () => 1 } : RULES[scaling];

// A range holds zero where its zero point is a code, and a nested offset has one sign only.
const top = (weights: Tensor, { block, offset }: Format): Tensor =>
  weights.pool(block, 'max').max(offset ? -Infinity : 0);
const bottom = (weights: Tensor, { block, offset, nested }: Format): Tensor =>
  weights.pool(block, 'min').min(offset && !nested ? Infinity : 0);

/** The scales and offsets that a format's rule asks for, before they are rounded. */
export function idealScales(weights: Tensor, format: Format): ScaleCandidate {
  const { reach, target } = ruleOf(format);
  return {
    scales: reach(weights, format).divide(target(format.element)),
    offsets: format.scaling === 'minmax' ? bottom(weights, format) : undefined,
  };
}

/** `globalScale` is for tensors that must share one; by default each gets its own. */
export function fitByMoments(weights: Tensor, format: Format, globalScale?: number): Scales {
  return scoped(() => {
    const tensorScale = hasGlobalScale(format) ? (globalScale ?? fitGlobalScale(weights, format)) : undefined;
    if (format.offset ?? format.nested) {
      const ideal = idealScales(weights, format);
      return storable(ideal, format, sharedScalesFor(ideal, format, tensorScale));
    }
    const rule = ruleOf(format);
    const target = rule.target(format.element) / (format.scale === 'e8m0' ? 1 : (tensorScale ?? 1));
    const scales = roundScales(rule.reach(weights, format), target, format.scale, format.rule);
    const zeros =
      format.scaling === 'minmax'
        ? zerosFor(bottom(weights, format), scales.divide(tensorScale ?? 1), format)
        : undefined;
    return { scales, zeros, globalScale: tensorScale };
  });
}

/** The F32 that stretches the largest block scale to the top of E4M3. */
export function fitGlobalScale(weights: Tensor, format: Format): number {
  if (format.scale === 'e8m0') return THIRDS_DIVISOR;
  const { reach, target } = ruleOf(format);
  const largestScale = scoped(() =>
    Math.abs(reach(weights, format).reduce('extreme') / target(format.element)),
  );
  // The cap keeps a tensor of zeros finite, and lets any other tensor of its set decide.
  return Math.fround(Math.min(highest(float(4, 3)) / largestScale, 2 ** 100));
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

export const minmax = declare(
  'minmax',
  "Each block's extremes, or whichever statistic the format names.",
  {},
  (): ScaleFitter => ({
    isLocal: true,
    refuse: ({ lattice }) => lattice && 'its scales are searched together with its points; use scales=search',
    fit: ({ weights, format, globalScale }) => fitByMoments(weights, format, globalScale),
  }),
);
