/** A matrix whose square tiles are stored in another order. Tiles are counted row by row. */

import type { Position, Region, Shape, Span } from '../protocol/geometry';
import { ascending, gatherRows, indices } from '../tensor/algebra';
import { allRows } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';

export interface TileOrder {
  size: number;
  /** Stored tile i is the weight's tile `order[i]`. */
  order: Uint32Array;
}

/** Where the matrix that `order` arranges has what the arranged one has at this position. */
export function sourceOf(
  { size, order }: TileOrder,
  { columns }: Shape,
  { row, column }: Position,
): Position {
  const across = columns / size;
  const tile = order[Math.floor(row / size) * across + Math.floor(column / size)] ?? 0;
  return {
    row: Math.floor(tile / across) * size + (row % size),
    column: (tile % across) * size + (column % size),
  };
}

export const undone = ({ size, order }: TileOrder): TileOrder => ({ size, order: ascending(order) });

/** Some rows of the arranged matrix. */
export function arrangeTiles(x: Tensor, tiles: TileOrder, { start, end } = allRows(x.shape)): Tensor {
  const across = x.shape.columns / tiles.size;
  const runs = indices((end - start) * across).map((run) => {
    const at = { row: start + Math.floor(run / across), column: (run % across) * tiles.size };
    const { row, column } = sourceOf(tiles, x.shape, at);
    return row * across + column / tiles.size;
  });
  return scoped(() => gatherRows(x.reshape(tiles.size), runs).reshape(x.shape.columns));
}

/** A run of tiles as rectangles: the rest of its first row, whole rows, and the start of its last. */
export function regionsOfTiles({ start, end }: Span, size: number, { columns }: Shape): Region[] {
  const across = columns / size;
  const wholeFrom = Math.min(end, Math.ceil(start / across) * across);
  const wholeTo = Math.max(wholeFrom, Math.floor(end / across) * across);
  const spans = [
    [start, wholeFrom],
    [wholeFrom, wholeTo],
    [wholeTo, end],
  ] as const;
  return spans
    .filter(([first, last]) => first < last)
    .map(([first, last]) => ({
      row: Math.floor(first / across) * size,
      column: (first % across) * size,
      rows: Math.ceil((last - first) / across) * size,
      columns: Math.min(last - first, across) * size,
    }));
}
