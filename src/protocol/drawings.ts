/** Everything that a chart needs, so that a page and a file draw the same picture. */

import type { Region } from './geometry';
import type { Place } from './inspection';
import type { Curves, Heatmap } from './pictures';
import type { BlockProbe, Histogram, LayerName, Tile } from './view';

/** In pixels. */
export interface Size {
  width: number;
  height: number;
}

export const THEMES = ['light', 'dark'] as const;
export type Theme = (typeof THEMES)[number];

export type Notation = 'plain' | 'rough' | 'percent' | 'times' | 'bits' | 'count';

export interface ColourScale {
  /** A `highlight` starts at the colour of the page, for use behind text. */
  kind: 'diverging' | 'sequential' | 'highlight';
  low: number;
  high: number;
  /** Given this, the scale is linear up to about here and logarithmic beyond. */
  knee?: number;
}

export interface MatrixDrawing extends Heatmap {
  scale: ColourScale;
}

export interface Contestant {
  label: string;
  /** True bits per weight, and the damage done. */
  x: number;
  y: number;
  /** The standard error of `y`. */
  error?: number;
}

export interface Tradeoff {
  kind: 'tradeoff';
  title: string;
  measure: 'kl' | 'error';
  points: Contestant[];
}

export interface SizeMark {
  /** Predicted, for the recipe and for a usual format; and measured, for a result and for the usual file beside it. */
  role: 'chosen' | 'usual' | 'result' | 'rival';
  label: string;
  bytes: number;
  kl?: number;
  klError?: number;
}

export interface SizeCurve {
  kind: 'size-curve';
  title: string;
  /** Empty until the model has been scored. */
  curve: { bytes: number; kl: number }[];
  /** The most important first. */
  marks: SizeMark[];
  /** The least and the most bytes to show. */
  span: [number, number];
  /** A larger file does not fit. */
  limitBytes?: number;
}

export interface MapCell {
  name: string;
  place: Place;
  value?: number;
  isPinned?: boolean;
  /** It is of an expert that no token went to, and is marked so in place of a colour. */
  isUnused?: boolean;
  /** It stands for all the projections of its expert, which gets a row of its own. A map has such cells or none. */
  isWholeExpert?: boolean;
}

export interface MapDrawing {
  kind: 'map';
  title: string;
  unit: string;
  notation: Notation;
  scale?: ColourScale;
  cells: MapCell[];
}

export interface TensorDrawing {
  kind: 'tensor';
  title: string;
  layer: LayerName;
  scale: ColourScale;
  view: Region;
  /** Coarse first. */
  tiles: Tile[];
  marked?: Region;
  /** The tokens, where rows are tokens. */
  rowNames?: string[];
}

export interface HistogramDrawing {
  kind: 'histogram';
  title: string;
  histogram: Histogram;
  codepoints?: number[];
}

export interface BlockDrawing {
  kind: 'block';
  title: string;
  block: BlockProbe;
}

export type Drawing =
  | Curves
  | MatrixDrawing
  | Tradeoff
  | SizeCurve
  | MapDrawing
  | TensorDrawing
  | HistogramDrawing
  | BlockDrawing;
