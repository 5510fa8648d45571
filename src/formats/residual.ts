/** A second, small term beside a weight's main matrix. */

import type { Shape } from '../protocol/geometry';
import { type Format, narrowedTo } from './format';

export const RESIDUALS = ['slab', 'pair'] as const;

/** A slab is added to the first `rank` stored columns. A pair is [out, rank] times [rank, in]. */
export interface ResidualOutline {
  kind: (typeof RESIDUALS)[number];
  rank: number;
  format: Format;
}

/** The matrices that it is stored as. */
export function factorsOf(
  { kind, rank, format }: ResidualOutline,
  shape: Shape,
): { shape: Shape; format: Format }[] {
  const tall = { shape: { ...shape, columns: rank }, format: narrowedTo(format, rank) };
  return kind === 'slab' ? [tall] : [tall, { shape: { ...shape, rows: rank }, format }];
}
