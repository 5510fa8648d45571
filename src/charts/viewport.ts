/** Which part of a matrix is in sight. Its edges are fractional, and shared by all panes. */

import { inBlocks, type Position, type Region, type Shape } from '../../src/protocol/geometry';
import type { Size } from '../protocol/drawings';

/** Room for a number, in pixels. */
const LARGEST_CELL = 64;
/** Cells any smaller could fall between two pixels, and take an outlier with them. */
const SMALLEST_CELL = 1.5;

const clamp = (value: number, least: number, most: number): number => Math.max(least, Math.min(most, value));

export function panned(view: Region, shape: Shape, rows: number, columns: number): Region {
  return {
    ...view,
    row: clamp(view.row + rows, 0, shape.rows - view.rows),
    column: clamp(view.column + columns, 0, shape.columns - view.columns),
  };
}

/**
 * The whole matrix is stretched to fill the pane. Zooming first widens the squeezed axis until cells
 * are square, and then both. `anchor` is the point that stays put, as shares of the pane.
 */
export function zoomed(
  view: Region,
  shape: Shape,
  size: Size,
  factor: number,
  anchor = { x: 0.5, y: 0.5 },
): Region {
  const cell = Math.min(factor * Math.min(size.width / view.columns, size.height / view.rows), LARGEST_CELL);
  const [rows, columns] = [
    Math.min(shape.rows, size.height / cell),
    Math.min(shape.columns, size.width / cell),
  ];
  return panned(
    { ...view, rows, columns },
    shape,
    anchor.y * (view.rows - rows),
    anchor.x * (view.columns - columns),
  );
}

export function positionAt(view: Region, shape: Shape, { x, y }: { x: number; y: number }): Position {
  return {
    row: clamp(Math.floor(view.row + y * view.rows), 0, shape.rows - 1),
    column: clamp(Math.floor(view.column + x * view.columns), 0, shape.columns - 1),
  };
}

/** The tile that covers a view. Cells are powers of two and aligned, so that panning does not shimmer. */
export function tileFor(view: Region, shape: Shape, size: Size): { region: Region; cell: Shape } {
  const side = (weights: number, pixels: number): number =>
    2 ** Math.max(0, Math.ceil(Math.log2((SMALLEST_CELL * weights) / pixels)));
  const cell = { rows: side(view.rows, size.height), columns: side(view.columns, size.width) };
  const row = Math.floor(view.row / cell.rows) * cell.rows;
  const column = Math.floor(view.column / cell.columns) * cell.columns;
  const cells = inBlocks(
    { rows: view.row + view.rows - row, columns: view.column + view.columns - column },
    cell,
  );
  const [rows, columns] = [
    Math.min(cells.rows * cell.rows, shape.rows - row),
    Math.min(cells.columns * cell.columns, shape.columns - column),
  ];
  return { region: { row, column, rows, columns }, cell };
}

/** Enough of the matrix to see a block among its neighbours. */
export function around({ row, column }: Position, shape: Shape): Region {
  const [rows, columns] = [Math.min(shape.rows, 64), Math.min(shape.columns, 256)];
  return panned({ row, column, rows, columns }, shape, -rows / 2, -columns / 2);
}
