export interface Shape {
  rows: number;
  columns: number;
}

export interface Position {
  row: number;
  column: number;
}

export type Region = Position & Shape;

/** From `start` up to, but not including, `end`. */
export interface Span {
  start: number;
  end: number;
}

export const area = ({ rows, columns }: Shape): number => rows * columns;

export const product = (numbers: number[]): number => numbers.reduce((result, factor) => result * factor, 1);

/** Any tensor as a matrix: its last dimension across, all others down. */
export const matrixShape = (dimensions: number[]): Shape => ({
  rows: product(dimensions.slice(0, -1)),
  columns: dimensions.at(-1) ?? 1,
});

export const whole = ({ rows, columns }: Shape): Region => ({ row: 0, column: 0, rows, columns });

export const rowsOf = ({ row, rows }: Region): Span => ({ start: row, end: row + rows });

export const sameShape = (a: Shape, b: Shape): boolean => a.rows === b.rows && a.columns === b.columns;

export const transposed = ({ rows, columns }: Shape): Shape => ({ rows: columns, columns: rows });

/** The grid of blocks that covers a shape. A block's side may be `Infinity`. */
export function inBlocks(shape: Shape, block: Shape): Shape {
  return {
    rows: Math.max(1, Math.ceil(shape.rows / block.rows)),
    columns: Math.max(1, Math.ceil(shape.columns / block.columns)),
  };
}

export function contains(region: Region, { row, column }: Position): boolean {
  const [down, across] = [row - region.row, column - region.column];
  return down >= 0 && down < region.rows && across >= 0 && across < region.columns;
}

export function overlap(a: Region, b: Region): Region | undefined {
  const [row, column] = [Math.max(a.row, b.row), Math.max(a.column, b.column)];
  const rows = Math.min(a.row + a.rows, b.row + b.rows) - row;
  const columns = Math.min(a.column + a.columns, b.column + b.columns) - column;
  return rows > 0 && columns > 0 ? { row, column, rows, columns } : undefined;
}

export const commonDivisor = (a: number, b: number): number => (b === 0 ? a : commonDivisor(b, a % b));
