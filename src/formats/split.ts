/** A weight in several formats: its rows, columns or tiles are sorted into bands. */

import { area, type Shape, whole } from '../protocol/geometry';
import { ascending, indices } from '../tensor/algebra';
import type { Permutation } from './basis';
import type { Format } from './format';
import type { Extras, PartOutline } from './quantized';
import { regionsOfTiles } from './tiles';

export const ALONG = ['rows', 'columns', 'tiles'] as const;

export type Along = (typeof ALONG)[number];

export interface Band {
  format: Format;
  count: number;
}

export const widthOf = (bands: readonly { count: number }[]): number =>
  bands.reduce((sum, { count }) => sum + count, 0);

/** Tiles are the blocks of its formats, which are square and divide the weight. */
export interface Split {
  along: Along;
  /** Stored row, column or tile i is the weight's `order[i]`. Without it, they lie in bands already. */
  order?: Uint32Array;
  bands: Band[];
}

/** What an allocator gives a weight. */
export type FormatChoice = Format | Split;

export const isSplit = (choice: FormatChoice): choice is Split => 'bands' in choice;

/** `choices` has an index into `formats` for each row or column. Within a band they lie by `rank`, or else as they were. */
export function splitBy(
  along: Along,
  formats: readonly Format[],
  choices: ArrayLike<number>,
  rank?: ArrayLike<number>,
): FormatChoice {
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

export function partsOf(shape: Shape, choice: FormatChoice): PartOutline[] {
  if (!isSplit(choice)) return [{ region: whole(shape), format: choice }];
  let end = 0;
  return choice.bands.flatMap(({ format, count }) => {
    const start = (end += count) - count;
    const regions = {
      rows: () => [{ ...whole(shape), row: start, rows: count }],
      columns: () => [{ ...whole(shape), column: start, columns: count }],
      tiles: () => regionsOfTiles({ start, end }, format.block.rows, shape),
    }[choice.along]();
    return regions.map((region) => ({ format, region }));
  });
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
  split?.order && split.along === 'columns' ? [{ kind: 'permutation', order: split.order }] : [];

/** How the rows or the tiles of a weight are moved, if they are. `block` is that of any of its formats. */
export function arrangementOf(
  { along, order }: Pick<Split, 'along' | 'order'>,
  block?: Shape,
): Pick<Extras, 'rowOrder' | 'tiles'> {
  if (along === 'tiles') return { tiles: order && block && { size: block.rows, order } };
  return { rowOrder: along === 'rows' ? order : undefined };
}
