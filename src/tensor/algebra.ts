/** Products and indexing. */

import { area, type Shape } from '../protocol/geometry';
import { addon, type Transposes } from './addon';
import { currentPrecision, type Precision } from './precision';
import { scoped } from './scope';
import { Tensor } from './tensor';

const AS_STORED: Transposes = { a: false, b: false };
/** aᵀ b, which sums over the rows of both: over tokens, where a row is a token. */
export const OVER_ROWS: Transposes = { a: true, b: false };
/** a bᵀ, as a linear layer applies its weight. */
export const OVER_COLUMNS: Transposes = { a: false, b: true };

function productShape({ shape: a }: Tensor, { shape: b }: Tensor, transposes: Transposes): Shape {
  return { rows: transposes.a ? a.columns : a.rows, columns: transposes.b ? b.rows : b.columns };
}

/** A smaller product takes microseconds either way, and a tiny model magnifies the rounding. */
const FEWEST_FAST_MULTIPLICATIONS = 2 ** 21;

const precisionFor = (multiplications: number): Precision =>
  multiplications < FEWEST_FAST_MULTIPLICATIONS ? 'f32' : currentPrecision();

const precisionOf = (a: Tensor, b: Tensor, transposes: Transposes): Precision =>
  precisionFor(area(a.shape) * productShape(a, b, transposes).columns);

export function matmul(a: Tensor, b: Tensor, transposes = AS_STORED): Tensor {
  const handle = addon().product(a.handle, b.handle, transposes, precisionOf(a, b, transposes));
  return a.derive(handle, productShape(a, b, transposes));
}

/** Adds a product to `sum`, in place. */
export function addMatmul(sum: Tensor, a: Tensor, b: Tensor, transposes = AS_STORED): void {
  addon().addProduct(sum.handle, a.handle, b.handle, transposes, precisionOf(a, b, transposes));
}

/** Adds xᵀ x to a symmetric sum, in place. */
export function addGram(sum: Tensor, x: Tensor): void {
  addon().addGram(sum.handle, x.handle, precisionFor(area(x.shape) * x.shape.columns));
}

export const indices = (length: number): Uint32Array => new Uint32Array(length).map((_, index) => index);

/** The indices that put these values in ascending order. Equals keep theirs. */
export const ascending = (values: ArrayLike<number>): Uint32Array =>
  indices(values.length).sort((a, b) => (values[a] ?? 0) - (values[b] ?? 0) || a - b);

const countings = new Map<number, Float32Array>();

/** 0, 1, 2, ... Each length is kept, since it is a vocabulary or a width that will come again. */
function counting(length: number): Float32Array {
  const numbers = countings.get(length) ?? new Float32Array(length).map((_, index) => index);
  countings.set(length, numbers);
  return numbers;
}

/** A row for each value of a column, with a one at that index. */
export function oneHot(places: Tensor, width: number): Tensor {
  return scoped(() =>
    gatherRows(Tensor.of(counting(width)), new Uint32Array(places.shape.rows)).equals(places),
  );
}

/** From each row, the values at that row's `columns`. */
export const pick = (x: Tensor, columns: Tensor): Tensor =>
  x.derive(addon().pick(x.handle, columns.handle), columns.shape);

/** As a column. */
export const diagonal = (square: Tensor): Tensor =>
  scoped(() => pick(square, Tensor.column(counting(square.shape.rows))));

/** The columns of each row's largest values, largest first. */
export const topColumns = (x: Tensor, count: number): Tensor =>
  x.derive(addon().top(x.handle, count), { rows: x.shape.rows, columns: count });

/** A row for each list: the sum of the rows of `x` that it names. */
function collectRows(x: Tensor, starts: Uint32Array, rows: Uint32Array): Tensor {
  return x.derive(addon().collectRows(x.handle, starts, rows), {
    rows: starts.length - 1,
    columns: x.shape.columns,
  });
}

export function gatherRows(x: Tensor, rows: Uint32Array): Tensor {
  return collectRows(x, indices(rows.length + 1), rows);
}

export const gatherColumns = (x: Tensor, columns: Uint32Array): Tensor =>
  scoped(() => gatherRows(x.transpose(), columns).transpose());

/** `a` where the mask is one, and `b` where it is zero. Both must be finite. */
export const choose = (mask: Tensor, a: Tensor, b: Tensor): Tensor =>
  scoped(() => a.multiply(mask).add(b.multiply(mask.equals(0))));

/** A tensor of `height` rows, with row i of `x` added to row `rows[i]`. */
export function scatterRows(x: Tensor, rows: Uint32Array, height: number): Tensor {
  const starts = new Uint32Array(height + 1);
  for (const row of rows) starts[row + 1] = (starts[row + 1] ?? 0) + 1;
  for (let row = 1; row <= height; row++) starts[row] = (starts[row] ?? 0) + (starts[row - 1] ?? 0);
  return collectRows(x, starts, ascending(rows));
}

export function stackRows(parts: readonly Tensor[]): Tensor {
  const stacked = Tensor.zeros({
    rows: parts.reduce((sum, { shape }) => sum + shape.rows, 0),
    columns: parts[0]?.shape.columns ?? 0,
  });
  let row = 0;
  for (const part of parts) {
    stacked.paste(part, { row, column: 0 });
    row += part.shape.rows;
  }
  return stacked;
}

/** For `count` matrices, each above the next: their transposes, in the same way. */
export function transposeEach(x: Tensor, count: number): Tensor {
  const height = x.shape.rows / count;
  const matrixAt = (index: number): Tensor =>
    x.sliceRows({ start: index * height, end: (index + 1) * height });
  return scoped(() => stackRows(Array.from(indices(count), (index) => matrixAt(index).transpose())));
}

/** Side by side. */
export function joinColumns(parts: readonly Tensor[]): Tensor {
  const joined = Tensor.zeros({
    rows: parts[0]?.shape.rows ?? 0,
    columns: parts.reduce((sum, { shape }) => sum + shape.columns, 0),
  });
  let column = 0;
  for (const part of parts) {
    joined.paste(part, { row: 0, column });
    column += part.shape.columns;
  }
  return joined;
}

export const ones = (shape: Shape): Tensor => scoped(() => Tensor.zeros(shape).add(1));

/** Of unit variance, and near enough to normal: a sum of four uniform draws. */
export function bellNoise(shape: Shape, seed: number): Tensor {
  return scoped(() =>
    [0, 1, 2, 3]
      .map((draw) => Tensor.uniform(shape, (seed + draw) >>> 0))
      .reduce((sum, draw) => sum.add(draw))
      .subtract(2)
      .multiply(Math.sqrt(3)),
  );
}
