import { area, inBlocks, type Shape } from '../protocol/geometry';
import type { Element } from './elements';
import { type MxRule, SCALE_TYPES, type ScaleName } from './scales';

export const SCALINGS = ['absmax', 'signmax', 'rms', 'minmax'] as const;

/** A number format for a matrix: elements in blocks, each block with a scale. */
export interface Format {
  element: Element;
  /** A side of `Infinity` spans the matrix. */
  block: Shape;
  /** The statistic of a block that sets its scale. */
  scaling: (typeof SCALINGS)[number];
  scale: ScaleName;
  /** Matters to E8M0 scales only. */
  rule: MxRule;
}

/** A zero point takes as many bits as an element. */
export const hasZeroPoints = (format: Format): boolean => format.scaling === 'minmax';

export const hasGlobalScale = (format: Format): boolean => SCALE_TYPES[format.scale].hasGlobalScale ?? false;

/** Blocks within a row must divide it, as runtimes require. Tiles may be partial at the edges. */
export function fits({ block }: Format, shape: Shape): boolean {
  return block.rows > 1 || block.columns === Infinity || shape.columns % block.columns === 0;
}

/** Codes, scales and zero points, before any padding that a layout adds. */
export function countBits(format: Format, shape: Shape): number {
  const { element, block, scale } = format;
  const perBlock = SCALE_TYPES[scale].bits + (hasZeroPoints(format) ? element.bits : 0);
  return (
    area(shape) * element.bits + area(inBlocks(shape, block)) * perBlock + (hasGlobalScale(format) ? 32 : 0)
  );
}
