/** Decompositions. Call these within a scope. */

import { addon } from './addon';
import { bellNoise, gatherColumns, indices, matmul, oneHot, ones, OVER_ROWS } from './algebra';
import { scoped } from './scope';
import { Tensor } from './tensor';

export const identity = (size: number): Tensor => scoped(() => oneHot(Tensor.column(indices(size)), size));

/** Of a symmetric matrix: the eigenvalues as an ascending row, and the eigenvectors as columns. */
export function eigen(h: Tensor): { values: Tensor; vectors: Tensor } {
  const [values, vectors] = addon().eigen(h.handle);
  return { values: h.derive(values, { ...h.shape, rows: 1 }), vectors: h.derive(vectors) };
}

export const invert = (a: Tensor): Tensor => a.derive(addon().invert(a.handle));

/** The Q of a QR decomposition in which R has a positive diagonal. */
export const orthonormalize = (a: Tensor): Tensor => a.derive(addon().orthonormalize(a.handle));

/** Their product is the matrix, and `lower` has ones on its diagonal. */
export function pivotedLu(a: Tensor): { permutation: Tensor; lower: Tensor; upper: Tensor } {
  const [permutation, lower, upper] = addon().pivotedLu(a.handle);
  return { permutation: a.derive(permutation), lower: a.derive(lower), upper: a.derive(upper) };
}

export const randomOrthogonal = (size: number, seed: number): Tensor =>
  scoped(() => orthonormalize(bellNoise({ rows: size, columns: size }, seed)));

/** Ones below the diagonal, and zeros elsewhere. */
export const belowDiagonal = (size: number): Tensor =>
  scoped(() =>
    Tensor.zeros({ rows: size, columns: size })
      .add(Tensor.column(indices(size)))
      .subtract(Tensor.of(indices(size)))
      .max(0)
      .min(1),
  );

/** Square matrices, each below and to the right of the last. */
export function blockDiagonal(blocks: readonly Tensor[]): Tensor {
  const size = blocks.reduce((sum, { shape }) => sum + shape.rows, 0);
  const joined = Tensor.zeros({ rows: size, columns: size });
  let corner = 0;
  for (const block of blocks) {
    joined.paste(block, { row: corner, column: corner });
    corner += block.shape.rows;
  }
  return joined;
}

/**
 * The nearest matrix of some rank, as `up` times `down`, each with the root of the singular values.
 * `singular` has all of those, largest first.
 */
export function lowRank(x: Tensor, rank: number): { up: Tensor; down: Tensor; singular: number[] } {
  return scoped(() => {
    if (x.shape.rows < x.shape.columns) {
      const { up, down, singular } = lowRank(x.transpose(), rank);
      return { up: down.transpose(), down: up.transpose(), singular };
    }
    const { values, vectors } = eigen(matmul(x, x, OVER_ROWS));
    const singular = Array.from(values.toArray(), (value) => Math.sqrt(Math.max(0, value))).reverse();
    const top = gatherColumns(
      vectors,
      indices(rank).map((place) => singular.length - 1 - place),
    );
    const roots = Tensor.of(singular.slice(0, rank).map((value) => Math.sqrt(value) || 1));
    return { up: matmul(x, top).divide(roots), down: top.multiply(roots).transpose(), singular };
  });
}

export const spectralNorm = (x: Tensor): number =>
  scoped(() => Math.sqrt(Math.max(0, eigen(matmul(x, x, OVER_ROWS)).values.reduce('max'))));

/** Zeros in the square blocks along the diagonal, and ones elsewhere. */
export const outsideBlocks = (size: number, block: number): Tensor =>
  blockDiagonal(Array.from({ length: size / block }, () => ones({ rows: block, columns: block }))).equals(0);
