/**
 * A Cholesky factorization in tiles. Only the tiles on the diagonal are factorized on the CPU. The rest is matrix
 * products, so it runs where they do, and no tensor is larger than a tile.
 */

import type { Span } from '../protocol/geometry';
import { itemAt } from '../protocol/lists';
import { addon } from './addon';
import {
  addMatmul,
  ascending,
  gatherRows,
  indices,
  matmul,
  OVER_COLUMNS,
  OVER_ROWS,
  stackRows,
} from './algebra';
import { allRows } from './matrix';
import { withPrecision } from './precision';
import { owning, scoped } from './scope';
import { Tensor } from './tensor';

/** A run of columns of H = U D Uᵀ, where U is upper triangular with identities on its diagonal, and D has only tiles there. */
export interface Tile {
  /** Its place in the order, and the matrix's columns that lie there. */
  span: Span;
  columns: Uint32Array;
  /** The upper triangular R with R Rᵀ equal to its tile of D, and the inverse of that tile. */
  root: Tensor;
  inverse: Tensor;
  /** The tiles of U above it, from the top. */
  above: Tensor[];
}

/** Of a matrix with its rows and columns taken in `order`. */
export interface Cholesky {
  order: Uint32Array;
  tiles: Tile[];
}

/** In which order a factorization takes the columns. */
export interface ColumnOrder {
  /** Whether those of the largest inputs come first. */
  reorder?: boolean;
  /** So many neighbours are not parted. */
  together?: number;
  /** Whether those neighbours stay in their own order too. */
  isRigid?: boolean;
}

/** A lattice's points are neighbours, and a block's scale is chosen as it is reached. Its longest blocks serve for all. */
export const LATTICE_ORDER = { together: 32, isRigid: true };

/** The runs by their sums, and the values within each. */
export function largestFirst(
  values: Float32Array,
  { together: length = 1, isRigid }: ColumnOrder,
): Uint32Array {
  const negated = values.map((value) => -value);
  const runAt = (run: number): Float32Array => negated.subarray(run * length, (run + 1) * length);
  const sums = Array.from(indices(values.length / length), (run) => runAt(run).reduce((a, b) => a + b));
  const placesIn = (run: number): Uint32Array => (isRigid ? indices(length) : ascending(runAt(run)));
  return Uint32Array.from(
    [...ascending(sums)].flatMap((run) => [...placesIn(run)].map((place) => run * length + place)),
  );
}

/** Wider tiles multiply faster, and leave more of the work on the diagonal. */
export const tileWidthFor = (width: number): number => (width > 4096 ? 512 : 256);

export const invertUpper = (upper: Tensor): Tensor => upper.derive(addon().invertUpper(upper.handle));

/** Of h + ridge I, or nothing if that is not positive definite. No tile parts a run of `together` columns. */
export function cholesky(
  h: Tensor,
  ridge: number,
  order = indices(h.shape.rows),
  together = 1,
  tileWidth = tileWidthFor(order.length),
): Cholesky | undefined {
  const width = together * Math.ceil(tileWidth / together);
  const spans = Array.from({ length: Math.ceil(order.length / width) }, (_, index) => ({
    start: index * width,
    end: Math.min(order.length, (index + 1) * width),
  }));
  const columnsIn = ({ start, end }: Span): Uint32Array => order.subarray(start, end);

  const factorize = (): Cholesky | undefined => {
    // Each column of tiles, down to the diagonal.
    const remaining = spans.map((span, index) =>
      scoped(() => {
        const panel = gatherRows(h, columnsIn(span)).transpose();
        return spans.slice(0, index + 1).map((rows) => gatherRows(panel, columnsIn(rows)));
      }),
    );
    const tiles: Tile[] = [];
    for (const span of spans.toReversed()) {
      const factors = scoped(() => eliminateLast(remaining, ridge));
      if (!factors) return undefined;
      tiles.unshift({ span, columns: columnsIn(span), ...factors });
    }
    return { order, tiles };
  };
  // Pivots are differences of nearly equal sums, which 16 bits would not keep.
  return withPrecision('f32', () => scoped(factorize));
}

/** Takes the last column of tiles off, and subtracts from the others what it accounts for. */
function eliminateLast(remaining: Tensor[][], ridge: number): Omit<Tile, 'span' | 'columns'> | undefined {
  using column = owning(remaining.pop() ?? []);
  const onDiagonal = itemAt(column, column.length - 1);
  const handle = addon().cholesky(onDiagonal.handle, ridge);
  if (!handle) return undefined;
  const root = onDiagonal.derive(handle);
  const inverseRoot = invertUpper(root);
  const ofR = column.slice(0, -1).map((tile) => matmul(tile, inverseRoot, OVER_COLUMNS));
  for (const [j, tiles] of remaining.entries()) {
    using negated = itemAt(ofR, j).multiply(-1);
    tiles.forEach((tile, i) => addMatmul(tile, itemAt(ofR, i), negated, OVER_COLUMNS));
  }
  return {
    root,
    inverse: matmul(inverseRoot, inverseRoot, OVER_ROWS),
    above: ofR.map((tile) => matmul(tile, inverseRoot)),
  };
}

/** The factorization of R Rᵀ, for an upper triangular R. Call it within a scope. */
export function asOneTile(root: Tensor): Cholesky {
  const order = indices(root.shape.rows);
  const inverseRoot = invertUpper(root);
  const inverse = matmul(inverseRoot, inverseRoot, OVER_ROWS);
  return { order, tiles: [{ span: allRows(root.shape), columns: order, root, inverse, above: [] }] };
}

/** From one [tile's columns, rows] tensor for each tile, to [rows, columns] in the matrix's own order. */
export const joinTiles = ({ order }: Cholesky, pieces: readonly Tensor[]): Tensor =>
  scoped(() => gatherRows(stackRows(pieces), ascending(order)).transpose());

/** `b` times the matrix's inverse. */
export function solve(factor: Cholesky, b: Tensor): Tensor {
  const { tiles } = factor;
  return scoped(() => {
    using transposed = b.transpose();
    const pieces = tiles.map(({ columns }) => gatherRows(transposed, columns));
    for (const [j, { above }] of [...tiles.entries()].reverse()) {
      using negated = itemAt(pieces, j).multiply(-1);
      above.forEach((tile, i) => addMatmul(itemAt(pieces, i), tile, negated));
    }
    const negatives: Tensor[] = [];
    const solved = tiles.map(({ inverse, above }, j) => {
      using piece = itemAt(pieces, j);
      const x = withPrecision('f32', () => matmul(inverse, piece));
      above.forEach((tile, i) => addMatmul(x, tile, itemAt(negatives, i), OVER_ROWS));
      negatives.push(x.multiply(-1));
      return x;
    });
    return joinTiles(factor, solved);
  });
}

/** The whole upper triangular R with R Rᵀ equal to the matrix, in the factor's order. */
export function upperFactor({ order, tiles }: Cholesky): Tensor {
  const upper = Tensor.zeros({ rows: order.length, columns: order.length });
  for (const { span, root, above } of tiles) {
    upper.paste(root, { row: span.start, column: span.start });
    for (const [i, tile] of above.entries()) {
      using own = withPrecision('f32', () => matmul(tile, root));
      upper.paste(own, { row: itemAt(tiles, i).span.start, column: span.start });
    }
  }
  return upper;
}

/** The upper triangular U with UᵀU equal to the inverse of h + ridge I, or nothing if that is not positive definite. */
export function inverseCholesky(h: Tensor, ridge: number): Tensor | undefined {
  return scoped(() => {
    const factor = cholesky(h, ridge);
    return factor && invertUpper(upperFactor(factor));
  });
}
