import { area, commonDivisor, inBlocks, type Shape } from '../protocol/geometry';
import { fewestCodedBytes } from '../tensor/huffman';
import type { Element } from './elements';
import type { LatticeName } from './lattices';
import { type MxRule, SCALE_TYPES, type ScaleName } from './scales';

export const SCALINGS = ['absmax', 'signmax', 'rms', 'absmean', 'minmax', 'none'] as const;

/** Formats whose values are settled for each tensor, and stored with it. */
export const FAMILIES = ['normal', 'laplace', 'student', 'kmeans', 'colmeans', 'grid'] as const;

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
  /** Set for E4M3 scales that lie under no global scale, as in MLX. */
  global?: 'no';
  /** Blocks have a real offset of this type, in place of a zero point. */
  offset?: ScaleName;
  family?: (typeof FAMILIES)[number];
  /** For a cube-root codebook: Student's degrees of freedom, and whether zero is a codepoint. */
  nu?: number;
  zero?: 'yes';
  /** For the grid: the bits per weight that its entropy-coded stream takes. */
  rate?: number;
  /** The share of a tensor's weights that are stored apart, in 16 bits. */
  outliers?: number;
  /** For a format that another tool defines whole: so many weights of a row are stored in so many bits. */
  record?: { name: string; weights: number; bits: number };
  /** Whether a tensor beside the records holds a global scale. */
  hasScaleTensor?: boolean;
  /** Scales and offsets are themselves codes, under one factor of the scale's type per record. */
  nested?: { scales: Element; offsets?: Element };
  /** Not every run of elements can be stored, but only the points of this lattice. */
  lattice?: LatticeName;
}

/** A zero point takes as many bits as an element. */
export const hasZeroPoints = ({ scaling, offset }: Format): boolean => scaling === 'minmax' && !offset;

export const hasGlobalScale = ({ scale, rule, record, global, hasScaleTensor = false }: Format): boolean =>
  record ? hasScaleTensor : !global && (scale === 'e4m3' || (scale === 'e8m0' && rule === 'thirds'));

/** Whether one codebook is stored for the tensor. */
export const hasTable = ({ family }: Format): boolean =>
  !!family && family !== 'grid' && family !== 'colmeans';

/** Whether rows share nothing but a global scale: no block, codebook, entropy code or quota of outliers. */
export const roundsByRows = ({ block, family, outliers }: Format): boolean =>
  block.rows === 1 && !family && !outliers;

/** A value, and its place. */
export const OUTLIER_BITS = 16 + 32;

/** The room for a grid's words. Its step is chosen to fill it. */
export const codedBytes = (rate: number, shape: Shape): number =>
  Math.max(Math.floor((rate * area(shape)) / 8), fewestCodedBytes(area(shape)) + 2);

/** What must divide the width, as runtimes require. Tiles may be partial at the edges. */
export function granule({ block, record }: Format): number {
  return record?.weights ?? (block.rows > 1 || block.columns === Infinity ? 1 : block.columns);
}

export const fits = (format: Format, shape: Shape): boolean => shape.columns % granule(format) === 0;

/** Codes, codebooks, scales and zero points, without outliers, and before any padding that a layout adds. */
export function countBits(format: Format, shape: Shape): number {
  const { element, block, scale, offset, record, family, rate } = format;
  if (record) return (area(shape) / record.weights) * record.bits;
  const perBlock =
    SCALE_TYPES[scale].bits + (offset ? SCALE_TYPES[offset].bits : hasZeroPoints(format) ? element.bits : 0);
  return (
    (rate ? 8 * codedBytes(rate, shape) : area(shape) * element.bits) +
    2 ** element.bits * (hasTable(format) ? 32 : family === 'colmeans' ? 16 * shape.columns : 0) +
    area(inBlocks(shape, block)) * perBlock +
    (hasGlobalScale(format) ? 32 : 0)
  );
}

/** The format, with a shorter block if its own does not divide the width. */
export function narrowedTo(format: Format, width: number): Format {
  return width % granule(format) === 0
    ? format
    : { ...format, block: { rows: 1, columns: commonDivisor(width, granule(format)) } };
}
