/** What a chart draws on: a page's canvas and SVG, or a file. */

import type { Selection } from 'd3';

import type { Size, Theme } from '../protocol/drawings';
import type { Shape } from '../protocol/geometry';

export interface Margin {
  top: number;
  right: number;
  bottom: number;
  left: number;
}

export type Corner = Pick<Margin, 'left' | 'top'>;
export type Box = [left: number, top: number, width: number, height: number];
export type Plot = Selection<SVGGElement, unknown, null, undefined>;

/** RGBA bytes, row by row. */
export interface Raster extends Shape {
  pixels: Uint8ClampedArray<ArrayBuffer>;
}

/** For dense grids. Nothing that it draws leaves its area. */
export interface Brush {
  fill(box: Box, colour: string): void;
  /** Stretches the top left `part` of a raster over the box, in place of what was there. */
  image(raster: Raster, part: Shape, box: Box): void;
  dot(x: number, y: number, colour: string): void;
  /** Centred, and muted if it has no colour. */
  write(text: string, x: number, y: number, room: number, colour?: string): void;
  /** A frame that shows on any colour. */
  outline(box: Box): void;
}

export interface Surface extends Size {
  theme: Theme;
  /** For lines and text, whose classes `media/charts.css` styles. */
  plot(origin: Corner): Plot;
  brush(origin: Corner, area: Size): Brush;
}

export const inside = ({ width, height }: Size, { top, right, bottom, left }: Margin): Size => ({
  width: Math.max(1, width - left - right),
  height: Math.max(1, height - top - bottom),
});
