/**
 * A weight may be stored in another basis of its inputs: W T, for a runtime that computes (x T)(W T)ᵀ.
 * Every step here is orthogonal, so one function turns weights and inputs alike.
 */

import { ascending, gatherColumns, OVER_COLUMNS, product } from '../tensor/algebra';
import { scoped } from '../tensor/scope';
import { Tensor } from '../tensor/tensor';

export const ROTATIONS = ['hadamard', 'dct'] as const;

/** Turns each run of `size` inputs. With a seed, their signs are flipped at random first. */
export interface Rotation {
  kind: (typeof ROTATIONS)[number];
  size: number;
  seed?: number;
}

/** Stored column i is input `order[i]`. */
export interface Permutation {
  kind: 'permutation';
  order: Uint32Array;
}

export type Basis = readonly (Rotation | Permutation)[];

const parity = (bits: number): number => (bits === 0 ? 0 : (bits & 1) ^ parity(bits >>> 1));

const ENTRIES: Record<Rotation['kind'], (row: number, column: number, size: number) => number> = {
  // Sylvester's construction, for a size that is a power of two.
  hadamard: (row, column) => 1 - 2 * parity(row & column),
  dct: (row, column, size) =>
    column === 0 ? 1 : Math.SQRT2 * Math.cos((Math.PI * (row + 0.5) * column) / size),
};

const MOST_KEPT = 4;
const matrices = new Map<string, Float32Array>();

export function rotationMatrix({ kind, size, seed }: Rotation): Tensor {
  const key = `${kind} ${size}`;
  const values =
    matrices.get(key) ??
    new Float32Array(size * size).map(
      (_, index) => ENTRIES[kind](Math.floor(index / size), index % size, size) / Math.sqrt(size),
    );
  if (!matrices.has(key) && matrices.size >= MOST_KEPT) matrices.clear();
  matrices.set(key, values);
  return scoped(() => {
    const matrix = Tensor.of(values, { rows: size, columns: size });
    if (seed === undefined) return matrix;
    const noise = Tensor.uniform({ rows: size, columns: 1 }, seed).toArray();
    return matrix.multiply(Tensor.column(noise.map((draw) => (draw < 0.5 ? -1 : 1))));
  });
}

function turn(x: Tensor, step: Basis[number], backwards: boolean): Tensor {
  if (step.kind === 'permutation') return gatherColumns(x, backwards ? ascending(step.order) : step.order);
  return scoped(() =>
    product(x.reshape(step.size), rotationMatrix(step), backwards ? OVER_COLUMNS : undefined).reshape(
      x.shape.columns,
    ),
  );
}

export const toBasis = (x: Tensor, basis: Basis): Tensor =>
  scoped(() => basis.reduce((turned, step) => turn(turned, step, false), x.share()));

export const fromBasis = (x: Tensor, basis: Basis): Tensor =>
  scoped(() => basis.reduceRight((turned, step) => turn(turned, step, true), x.share()));
