/** What the tensor view asks for. It gets tiles and summaries, never tensors. */

import type { Position, Region, Shape } from './geometry';
import type { TensorFigures } from './inspection';
import type { Curves } from './pictures';

/** The model in one pane. */
export interface Subject {
  path: string;
  /** Round the checkpoint to this format on the fly. */
  format?: string;
  /** The checkpoint to measure error against. */
  original?: string;
  /** Adds the saliency layer, from a finished study of the unquantized model. */
  saliency?: { metric: string; study: string };
  /** Shows the input of each weight in its place, token by channel, from a study of activations. */
  inputs?: string;
}

export interface Viewed {
  subject: Subject;
  tensor: string;
}

export const LAYER_NAMES = [
  'weights',
  'scales',
  'zeros',
  'codes',
  'bits',
  'outliers',
  'error',
  'saliency',
  'activations',
] as const;

export type LayerName = (typeof LAYER_NAMES)[number];

export interface TileRequest extends Viewed {
  layer: LayerName;
  region: Region;
  /** The weights pooled into one value of the tile. */
  cell: Shape;
}

export interface Tile {
  region: Region;
  cell: Shape;
  shape: Shape;
  values: Float32Array;
}

/** Why a subject has nothing to show on a layer. */
export interface Absence {
  reason: string;
}

export interface Histogram {
  low: number;
  high: number;
  counts: number[];
}

export interface TensorDetail extends TensorFigures {
  format: string;
  /** With codepoints, it is of the weights divided by their scales. */
  histogram: Histogram;
  codepoints?: number[];
}

export interface Probe extends Position {
  value: number;
  original?: number;
  saliency?: number;
  block?: BlockProbe;
}

/** The block that holds a probed weight. */
export interface BlockProbe {
  region: Region;
  code: number;
  bits: number;
  scale: number;
  zero?: number;
  offset?: number;
  /** What this block can represent, ascending. */
  levels: number[];
  /** The block's weights, or for a large block those around the probed one. */
  values: Float32Array;
  originals?: Float32Array;
  /** Of the probed one among them. */
  index: number;
  /** The error of rounding these weights to nearest, under other scales. */
  scan?: Curves;
}
