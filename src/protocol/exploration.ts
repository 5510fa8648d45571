/** Formats tried on a distribution or on one tensor. */

import type { Histogram } from './view';

export const DISTRIBUTIONS = ['normal', 'laplace', 'student'] as const;

export interface ExplorationRequest {
  source: { distribution: (typeof DISTRIBUTIONS)[number]; nu?: number } | { path: string; tensor: string };
  formats: string[];
}

export interface Explored {
  format: string;
  bitsPerWeight: number;
  relativeError: number;
  /** Of the data divided by its scales, with the codepoints. */
  histogram: Histogram;
  codepoints: number[];
  /** The same kind of format at each width. */
  widths: { format: string; bitsPerWeight: number; relativeError: number }[];
}
