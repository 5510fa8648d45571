/** Pictures as data. Whatever has something to show hands back these, and general charts draw them. */

import type { Shape } from './geometry';

export interface Axis {
  label: string;
  log?: boolean;
}

export interface Series {
  name: string;
  /** `bins` draws a histogram, and `guide` a dashed line to judge the others by. */
  style: 'line' | 'points' | 'bins' | 'guide';
  x: number[];
  y: number[];
  /** Standard errors of `y`. */
  errors?: number[];
  /** Of each point. */
  names?: string[];
}

export interface Curves {
  kind: 'curves';
  title: string;
  x: Axis;
  y: Axis;
  series: Series[];
  /** The name of a point to single out. */
  chosen?: string;
}

/** A number for each tensor, which the model map draws. */
export interface TensorMap {
  kind: 'tensors';
  title: string;
  log?: boolean;
  values: Record<string, number>;
}

/** A matrix, pooled down to a size that can be kept. */
export interface Heatmap {
  kind: 'heatmap';
  title: string;
  x: Axis;
  y: Axis;
  /** Heatmaps of one unit share their colours. */
  unit: string;
  /** Of the matrix, and of the cells that `values` has one for, row by row. */
  shape: Shape;
  cell: Shape;
  values: number[];
  /** Columns before which a band ends. */
  cuts?: number[];
}

export type Picture = Curves | TensorMap | Heatmap;

/** Every calibrated method draws this one, so Compare can lay them over each other. */
export const ERROR_BY_DEPTH = 'Error by depth';
