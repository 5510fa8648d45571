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
}

export interface Cells {
  kind: 'cells';
  title: string;
  x: Axis;
  y: Axis;
  colour: Axis;
  shape: Shape;
  values: number[];
}

export type Picture = Curves | Cells;
