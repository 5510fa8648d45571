/** A weight in several formats: its rows or columns are sorted into bands, and each band is a part. */

import { area, type Shape, whole } from '../protocol/geometry';
import { ascending, indices } from '../tensor/algebra';
import type { Permutation } from './basis';
import type { Format } from './format';
import type { PartOutline } from './quantized';

export type Along = 'rows' | 'columns';

export interface Split {
  along: Along;
  /** Stored row or column i is the weight's `order[i]`. */
  order: Uint32Array;
  bands: { format: Format; count: number }[];
}

/** What an allocator gives a weight. */
export type Share = Format | Split;

export const isSplit = (share: Share): share is Split => 'bands' in share;

/** `choices` has an index into `formats` for each row or column. Within a band they lie by `rank`, or else as they were. */
export function splitBy(
  along: Along,
  formats: readonly Format[],
  choices: ArrayLike<number>,
  rank?: ArrayLike<number>,
): Share {
  const order = new Uint32Array(choices.length);
  const ranked = rank ? ascending(rank) : indices(choices.length);
  let end = 0;
  const bands = formats.map((format, choice) => {
    const members = ranked.filter((index) => choices[index] === choice);
    order.set(members, (end += members.length) - members.length);
    return { format, count: members.length };
  });
  const [first, ...others] = bands.filter(({ count }) => count > 0);
  return first && others.length === 0 && !rank
    ? first.format
    : { along, order, bands: first ? [first, ...others] : [] };
}

export function partsOf(shape: Shape, share: Share): PartOutline[] {
  if (!isSplit(share)) return [{ region: whole(shape), format: share }];
  let end = 0;
  return share.bands.map(({ format, count }) => ({
    format,
    region: {
      ...whole(shape),
      [share.along]: count,
      [share.along === 'rows' ? 'row' : 'column']: (end += count) - count,
    },
  }));
}

/** Outliers belong to a whole weight, though it is a format that asks for them. */
export function outliersOf(
  shape: Shape,
  parts: readonly PartOutline[],
): { count: number; type: 'f16' | 'bf16' } {
  const { outliers = 0, scale } = parts.find(({ format }) => format.outliers)?.format ?? {};
  return { count: Math.floor(outliers * area(shape)), type: scale === 'f16' ? 'f16' : 'bf16' };
}

export const reorderingOf = (split?: Split): Permutation[] =>
  split?.along === 'columns' ? [{ kind: 'permutation', order: split.order }] : [];
