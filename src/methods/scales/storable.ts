/** From the scales that a fit would like to those that a format can store. Call these within a scope. */

import { blockOf } from '../../formats/catalogue';
import { type Element, highest, lowest } from '../../formats/elements';
import { type Format, hasZeroPoints } from '../../formats/format';
import { type Nest, type Scales, scalingOf } from '../../formats/quantized';
import { SCALE_TYPES, toScaleType } from '../../formats/scales';
import type { ScaleCandidate } from '../../tensor/fitting';
import { ELEMENT, type Tensor } from '../../tensor/tensor';

/** What blocks have in common, which is settled before each chooses its own scale. */
export interface SharedScales {
  globalScale?: number;
  factors?: ScaleCandidate;
}

export const blocksPerRecord = ({ record, block }: Format): { block: ReturnType<typeof blockOf> } => ({
  block: blockOf((record?.weights ?? 1) / block.columns),
});

/** In a nested format, the largest scale of each record takes the code that is farthest from zero. */
export function sharedScalesFor(
  { scales, offsets }: ScaleCandidate,
  format: Format,
  globalScale?: number,
): SharedScales {
  const { nested } = format;
  const factorsOf = (ideal: Tensor, element: Element): Tensor =>
    toScaleType(
      ideal
        .pool(blocksPerRecord(format).block, 'extreme')
        .divide(-lowest(element) > highest(element) ? lowest(element) : highest(element)),
      format.scale,
    );
  if (!nested) return { globalScale };
  return {
    factors: {
      scales: factorsOf(nested.offsets ? scales.max(0) : scales, nested.scales),
      offsets: offsets && nested.offsets && factorsOf(offsets.min(0), nested.offsets),
    },
  };
}

export const sharedScalesOf = ({ globalScale, nested }: Scales): SharedScales => ({
  globalScale,
  factors: nested && { scales: nested.scales.factors, offsets: nested.offsets?.factors },
});

export function zerosFor(offsets: Tensor, steps: Tensor, { element }: Format): Tensor {
  return offsets.min(0).abs().encode(element.grid, { scales: steps, block: ELEMENT }).decode(element.values);
}

/** The nearest. What is storable already stays as it is. */
export function storable(
  { scales: ideal, offsets }: ScaleCandidate,
  format: Format,
  { globalScale, factors }: SharedScales,
): Scales {
  const { nested, scale, offset } = format;
  if (nested && factors) {
    const nest = (values: Tensor, { grid, values: table }: Element, own: Tensor): [Tensor, Nest] => {
      const scaling = { scales: own, ...blocksPerRecord(format) };
      const codes = values.encode(grid, scaling);
      return [codes.decode(table, scaling), { codes, factors: own }];
    };
    const [scales, scaleNest] = nest(ideal, nested.scales, factors.scales);
    const [shifts, offsetNest] =
      offsets && nested.offsets && factors.offsets ? nest(offsets, nested.offsets, factors.offsets) : [];
    return { scales, offsets: shifts, nested: { scales: scaleNest, offsets: offsetNest } };
  }
  const signed = format.scaling === 'signmax' ? ideal : ideal.abs();
  const scales = toScaleType(signed.multiply(globalScale ?? 1).atLeast(SCALE_TYPES[scale].smallest), scale);
  return {
    scales,
    globalScale,
    zeros:
      offsets && hasZeroPoints(format)
        ? zerosFor(offsets, scales.divide(globalScale ?? 1), format)
        : undefined,
    offsets: offsets && offset && toScaleType(offsets, offset),
  };
}

/** The inverse: what stored scales come to, with a zero point as an offset. */
export function effective(stored: Scales, format: Format): ScaleCandidate {
  const { scales, zeros, offsets } = scalingOf({ ...format, block: ELEMENT }, stored, {
    start: 0,
    end: stored.scales.shape.rows,
  });
  return { scales, offsets: zeros?.multiply(scales).multiply(-1) ?? offsets };
}
