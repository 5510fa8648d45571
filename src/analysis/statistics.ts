/** Summaries of a matrix, gathered a band at a time. */

import { area, type Position } from '../protocol/geometry';
import type { Histogram } from '../protocol/view';
import { plural } from '../protocol/wording';
import { bands, type Matrix } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import { ROW, type Tensor } from '../tensor/tensor';

export interface NonFinite {
  nans: number;
  infinities: number;
  first: Position;
}

/** Non-finite values are counted apart, and as zeros in the other figures. */
export interface Summary {
  norm: number;
  rms: number;
  peak: number;
  nonFinite?: NonFinite;
}

export async function summarize(matrix: Matrix, signal?: AbortSignal): Promise<Summary> {
  let [norm, peak] = [0, 0];
  let nonFinite: NonFinite | undefined;
  for await (const { band, rows } of bands(matrix, { signal })) {
    const extreme = band.reduce('extreme');
    const found = Number.isFinite(extreme) ? undefined : findNonFinite(band);
    using cleaned = found && band.finiteOr(0);
    norm = Math.hypot(norm, (cleaned ?? band).reduce('norm'));
    peak = Math.max(peak, Math.abs(cleaned?.reduce('extreme') ?? extreme));
    if (found) {
      nonFinite ??= { nans: 0, infinities: 0, first: { ...found.first, row: rows.start + found.first.row } };
      nonFinite.nans += found.nans;
      nonFinite.infinities += found.infinities;
    }
  }
  return { norm, rms: norm / Math.sqrt(area(matrix.shape)), peak, nonFinite };
}

export async function total(matrix: Matrix, signal?: AbortSignal): Promise<number> {
  let sum = 0;
  for await (const { band } of bands(matrix, { signal })) sum += band.reduce('sum');
  return sum;
}

export function findNonFinite(values: Tensor): NonFinite | undefined {
  return scoped(() => {
    const firstIn = (line: Tensor): number => line.toArray().findIndex((value) => !Number.isFinite(value));
    const row = firstIn(values.pool(ROW, 'extreme'));
    if (row < 0) return undefined;
    const { nans, infinities } = values.histogram(0, 1, 1);
    return {
      nans,
      infinities,
      first: { row, column: firstIn(values.sliceRows({ start: row, end: row + 1 })) },
    };
  });
}

export function describeNonFinite({ nans, infinities, first }: NonFinite): string {
  const counts = [nans && plural(nans, 'NaN'), infinities && plural(infinities, 'Inf value')].filter(Boolean);
  return `${counts.join(' and ')}, the first at row ${first.row}, column ${first.column}`;
}

export async function histogram(
  matrix: Matrix,
  low: number,
  high: number,
  bins: number,
  signal?: AbortSignal,
): Promise<Histogram> {
  let counts = new Array<number>(bins).fill(0);
  for await (const { band } of bands(matrix, { signal })) {
    const more = band.histogram(low, high, bins).counts;
    counts = counts.map((count, bin) => count + (more[bin] ?? 0));
  }
  return { low, high, counts };
}
