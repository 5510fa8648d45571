/** Pictures, tables and reports as files. */

import { csvFormatRows } from 'd3-dsv';

import type { Drawing, Size, Theme } from './drawings';
import type { Span } from './geometry';
import type { Problem } from './inspection';
import type { Comparison, Destination } from './jobs';
import type { SaliencyRequest } from './saliency';
import type { LayerName } from './view';

/** The destination's extension says whether it is PNG or SVG. */
export interface Sheet extends Destination, Partial<Size> {
  theme?: Theme;
}

export type DrawRequest = { drawing: Drawing } & Sheet;

export const MAP_FIGURES = ['error', 'peak', 'rms', 'bits', 'parameters', 'usage'] as const;

/** With no tensor and no picture, it is the model map; of a sweep's results, KL against bits. */
export interface PlotRequest
  extends Sheet, Pick<SaliencyRequest, 'path' | 'metric' | 'labels' | 'calibration'> {
  format?: string;
  original?: string;
  figure?: (typeof MAP_FIGURES)[number];
  /** Any part of one tensor's name. */
  tensor?: string;
  layer?: LayerName | 'histogram';
  rows?: Span;
  columns?: Span;
  /** Any part of the title of one of the pictures that the model's method drew. */
  picture?: string;
}

export interface ReportRequest extends Destination {
  reference: string;
  comparison: Comparison;
  /** The name of what KL was measured on. */
  text?: string;
}

export interface Exported {
  out: string;
  title: string;
  problems?: Problem[];
}

export interface Table {
  title: string;
  /** The headings come first. */
  rows: (string | number | undefined)[][];
}

/** A spreadsheet would run text that starts like a formula, so that gets an apostrophe. */
export function toCsv({ rows }: Table): string {
  const cell = (value: string | number = ''): string =>
    typeof value === 'string' ? value.replace(/^(?=\s*[=+\-@]|[\t\r])/, "'") : String(value);
  return `${csvFormatRows(rows.map((row) => row.map(cell)))}\n`;
}
