/**
 * A weight may be stored in another basis of its inputs, which a runtime takes them to before the
 * product. Scaling divides the inputs and multiplies the weights. Every other step is orthogonal,
 * and turns both alike.
 */

import { ascending, gatherColumns, matmul, OVER_COLUMNS, OVER_ROWS } from '../tensor/algebra';
import { identity } from '../tensor/decompositions';
import { scoped } from '../tensor/scope';
import { Tensor } from '../tensor/tensor';
import { hadamardEntry, paleyFactor } from './hadamard';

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
  /** Whether the inputs are put in this order before they are rounded. */
  sortsInputs?: boolean;
}

export interface ChannelScaling {
  kind: 'scaling';
  factors: Float32Array;
}

/** One or more matrices, each for an equal share of the runs of `size` inputs. */
export interface BlockRotation {
  kind: 'matrix';
  size: number;
  values: Float32Array;
}

/** A step whose numbers come from calibration. */
export type Fitted = Permutation | ChannelScaling | BlockRotation;

/** Such a step without its numbers. */
export type FittedOutline =
  { kind: 'scaling' | 'permutation' } | { kind: 'matrix'; size: number; count: number };

export type Basis = readonly (Rotation | Fitted)[];

export const isRotation = (step: Basis[number]): step is Rotation =>
  step.kind === 'hadamard' || step.kind === 'dct';

const ENTRIES: Record<Rotation['kind'], (row: number, column: number, size: number) => number> = {
  hadamard: hadamardEntry,
  dct: (row, column, size) =>
    column === 0 ? 1 : Math.SQRT2 * Math.cos((Math.PI * (row + 0.5) * column) / size),
};

const MOST_KEPT = 8;
const matrices = new Map<string, Float32Array>();

function denseMatrix(kind: Rotation['kind'], size: number): Tensor {
  const key = `${kind} ${size}`;
  const values =
    matrices.get(key) ??
    new Float32Array(size * size).map(
      (_, index) => ENTRIES[kind](Math.floor(index / size), index % size, size) / Math.sqrt(size),
    );
  if (!matrices.has(key) && matrices.size >= MOST_KEPT) matrices.clear();
  matrices.set(key, values);
  return Tensor.of(values, { rows: size, columns: size });
}

export const rotationMatrix = (rotation: Rotation): Tensor =>
  scoped(() => toBasis(identity(rotation.size), [rotation]));

export const channelScaling = (scales: Tensor): ChannelScaling => ({
  kind: 'scaling',
  factors: scales.toArray(),
});

export const blockRotation = (matrices: Tensor): BlockRotation => ({
  kind: 'matrix',
  size: matrices.shape.columns,
  values: matrices.toArray(),
});

function blockMatmul(x: Tensor, matrix: Tensor, backwards: boolean): Tensor {
  return matmul(x.reshape(matrix.shape.rows), matrix, backwards ? OVER_COLUMNS : undefined).reshape(
    x.shape.columns,
  );
}

/** A Kronecker product is applied a factor at a time, which is many times less work. */
function rotate(x: Tensor, { kind, size, seed }: Rotation, backwards: boolean): Tensor {
  const outer = kind === 'hadamard' ? (paleyFactor(size) ?? 1) : 1;
  const draws = seed === undefined ? undefined : Tensor.uniform({ rows: 1, columns: size }, seed).toArray();
  const flip = (runs: Tensor): Tensor =>
    draws ? runs.multiply(Tensor.of(draws.map((draw) => (draw < 0.5 ? -1 : 1)))) : runs;
  const mix = (runs: Tensor): Tensor => {
    const { rows } = runs.shape;
    const stacked = runs.transpose().reshape((rows * size) / outer);
    return matmul(denseMatrix(kind, outer), stacked, backwards ? undefined : OVER_ROWS)
      .reshape(rows)
      .transpose();
  };
  const inner = blockMatmul(
    backwards ? x.reshape(size) : flip(x.reshape(size)),
    denseMatrix(kind, size / outer),
    backwards,
  );
  const turned = outer > 1 ? mix(inner) : inner;
  return (backwards ? flip(turned) : turned).reshape(x.shape.columns);
}

function turnShares(x: Tensor, { size, values }: BlockRotation, backwards: boolean): Tensor {
  const [square, count] = [{ rows: size, columns: size }, values.length / size ** 2];
  if (count === 1) return blockMatmul(x, Tensor.of(values, square), backwards);
  const [turned, width] = [Tensor.zeros(x.shape), x.shape.columns / count];
  for (let share = 0; share < count; share++) {
    const matrix = Tensor.of(values.subarray(share * size ** 2, (share + 1) * size ** 2), square);
    const own = x.sliceColumns({ start: share * width, end: (share + 1) * width });
    turned.paste(blockMatmul(own, matrix, backwards), { row: 0, column: share * width });
  }
  return turned;
}

function apply(x: Tensor, step: Basis[number], backwards: boolean, isInput: boolean): Tensor {
  if (step.kind === 'permutation') return gatherColumns(x, backwards ? ascending(step.order) : step.order);
  if (step.kind === 'scaling')
    return x[backwards === isInput ? 'multiply' : 'divide'](Tensor.of(step.factors));
  return step.kind === 'matrix' ? turnShares(x, step, backwards) : rotate(x, step, backwards);
}

const through =
  (backwards: boolean, isInput: boolean) =>
  (x: Tensor, basis: Basis): Tensor =>
    scoped(() =>
      (backwards ? basis.toReversed() : basis).reduce(
        (sofar, step) => scoped(() => apply(sofar, step, backwards, isInput)),
        x.share(),
      ),
    );

export const toBasis = through(false, false);
export const fromBasis = through(true, false);

/** The gradient of a weight changes basis as its inputs do. */
export const inputsToBasis = through(false, true);
export const inputsFromBasis = through(true, true);
