/** Matrices that are read a band of rows at a time, so that their size does not decide our memory. */

import { setImmediate } from 'node:timers/promises';

import { type Shape, type Span, transposed } from '../protocol/geometry';
import { stackRows } from './algebra';
import { owning, scoped } from './scope';
import { Tensor } from './tensor';

export const BAND_ELEMENTS = 2 ** 20;

export interface Matrix {
  shape: Shape;
  /** The caller owns the result. */
  read(rows: Span): Promise<Tensor>;
}

export const allRows = ({ rows }: Shape): Span => ({ start: 0, end: rows });

export const readAll = (matrix: Matrix): Promise<Tensor> => matrix.read(allRows(matrix.shape));

/** A matrix whose bands are computed on demand. */
export function computed(shape: Shape, compute: (rows: Span) => Tensor): Matrix {
  return { shape, read: (rows) => Promise.resolve(scoped(() => compute(rows))) };
}

export const held = (tensor: Tensor): Matrix => computed(tensor.shape, (rows) => tensor.sliceRows(rows));

/** `transform` must return a new tensor of the same shape. */
export function mapMatrix(matrix: Matrix, transform: (band: Tensor, rows: Span) => Tensor): Matrix {
  return {
    shape: matrix.shape,
    async read(rows) {
      using band = await matrix.read(rows);
      return scoped(() => transform(band, rows));
    },
  };
}

export function difference(a: Matrix, b: Matrix): Matrix {
  return {
    shape: a.shape,
    async read(rows) {
      using left = await a.read(rows);
      using right = await b.read(rows);
      return left.subtract(right);
    },
  };
}

/** A turn of the event loop, in which a request to cancel can arrive. */
export async function pause(signal?: AbortSignal): Promise<void> {
  await setImmediate();
  signal?.throwIfAborted();
}

export interface BandOptions {
  signal?: AbortSignal;
  rows?: Span;
  /** Every band but the last is a multiple of this many rows high. */
  multipleOf?: number;
}

/** Each band is freed when the next is asked for. */
export async function* bands(
  matrix: Matrix,
  options: BandOptions = {},
): AsyncGenerator<{ band: Tensor; rows: Span }> {
  const { signal, rows: { start: first, end: last } = allRows(matrix.shape), multipleOf = 1 } = options;
  const height = multipleOf * Math.ceil(BAND_ELEMENTS / matrix.shape.columns / multipleOf);
  for (let start = first; start < last; start += height) {
    await pause(signal);
    const rows = { start, end: Math.min(start + height, last) };
    using band = await matrix.read(rows);
    yield { band, rows };
  }
}

/** Some rows of a matrix. */
export function someRows(matrix: Matrix, { start: top, end: bottom }: Span): Matrix {
  return {
    shape: { ...matrix.shape, rows: bottom - top },
    read: ({ start, end }) => matrix.read({ start: top + start, end: top + end }),
  };
}

/** The listed rows, each read apart. The caller owns the result. */
export async function readRows(matrix: Matrix, rows: Uint32Array): Promise<Tensor> {
  using read = Tensor.zeros({ ...matrix.shape, rows: rows.length });
  for (const [place, start] of rows.entries()) {
    using row = await matrix.read({ start, end: start + 1 });
    read.paste(row, { row: place, column: 0 });
  }
  return read.share();
}

/** Matrices of one width, each above the next. */
export function stacked(matrices: readonly Matrix[]): Matrix {
  const columns = matrices[0]?.shape.columns ?? 0;
  return {
    shape: { rows: matrices.reduce((sum, { shape }) => sum + shape.rows, 0), columns },
    async read({ start, end }) {
      using pieces = owning<Tensor[]>([]);
      let top = 0;
      for (const matrix of matrices) {
        const rows = { start: Math.max(0, start - top), end: Math.min(matrix.shape.rows, end - top) };
        if (rows.start < rows.end) pieces.push(await matrix.read(rows));
        top += matrix.shape.rows;
      }
      return stackRows(pieces);
    },
  };
}

export function transposeMatrix(matrix: Matrix): Matrix {
  return {
    shape: transposed(matrix.shape),
    async read(rows) {
      using stored = await readAll(matrix);
      return scoped(() => stored.sliceColumns(rows).transpose());
    },
  };
}
