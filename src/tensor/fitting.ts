/** The kernels that choose scales and codes. Blocks lie within a row here, and divide it. */

import { itemAt } from '../protocol/lists';
import { addon, type Handle, type LatticeIndex, type LatticeKind, type ScaleScan } from './addon';
import { scoped } from './scope';
import type { Grid, Scaling, Tensor } from './tensor';

/** The values of a code, and how to round to them. */
export interface Coding {
  values: Float32Array;
  grid: Grid;
}

/** A value per block. */
export interface ScaleCandidate {
  scales: Tensor;
  offsets?: Tensor;
}

/** With the weighted squared error of each block. */
export type Fit = Required<ScaleCandidate> & { losses: Tensor };

const ladderOf = ({ values, grid }: Coding): [Int32Array, Float32Array] => [
  grid.boundaries,
  Float32Array.from(grid.codes, (code) => values[code] ?? NaN),
];

const handlesOf = (candidates: readonly ScaleCandidate[]): [Handle[], Handle[]] => [
  candidates.map((own) => own.scales.handle),
  candidates.flatMap((own) => own.offsets?.handle ?? []),
];

const toFit = (like: Tensor, [scales, offsets, losses]: [Handle, Handle, Handle]): Fit => ({
  scales: like.derive(scales),
  offsets: like.derive(offsets),
  losses: like.derive(losses),
});

/** What the squared error of each weight counts for. */
export interface Weighting {
  /** A row, or a value for each weight. */
  importance: Tensor;
  /** If set, each importance is multiplied by this plus (weight / largest of its block)². */
  emphasisFloor?: number;
}

/** A candidate in terms of another: scale × `scaleRatio`, and offset × `offsetRatio` + scale × `shift`. */
export interface Move {
  scaleRatio: number;
  offsetRatio: number;
  shift: number;
}

/** Each block's best candidate; of equals, the first. */
export const bestCandidates = (
  x: Tensor,
  weighting: Weighting,
  coding: Coding,
  candidates: readonly ScaleCandidate[],
): ScaleCandidate => search(x, weighting, coding, candidates, []);

/**
 * Each move from `origin` chooses the codes of a block, and least squares fits a scale and an offset to those.
 * The best goes through that once more.
 */
export const bestRefitted = (
  x: Tensor,
  weighting: Weighting,
  coding: Coding,
  origin: ScaleCandidate,
  moves: readonly Move[],
): ScaleCandidate => search(x, weighting, coding, [origin], moves);

function search(
  x: Tensor,
  { importance, emphasisFloor }: Weighting,
  coding: Coding,
  candidates: readonly ScaleCandidate[],
  moves: readonly Move[],
): ScaleCandidate {
  const [first] = candidates;
  if (!first) throw new Error('There are no candidates.');
  return scoped(() => {
    const [scales, offsets] = addon().searchScales(
      x.handle,
      importance.handle,
      emphasisFloor,
      ...handlesOf(candidates),
      Float32Array.from(moves.flatMap((move) => [move.scaleRatio, move.offsetRatio, move.shift])),
      ...ladderOf(coding),
    );
    const best = { scales: first.scales.derive(scales), offsets: first.scales.derive(offsets) };
    return first.offsets ? best : { scales: best.scales };
  });
}

/** For a uniform grid from 0 up: the best scale of a scan below `widest`, each with its best real offset. */
export function sweepZeroPoints(x: Tensor, importance: Tensor, widest: Tensor, scan: ScaleScan): Fit {
  return toFit(widest, addon().sweepZeroPoints(x.handle, importance.handle, widest.handle, scan));
}

// GPTQ's loop over one tile of columns. `root` is the upper triangular R with R Rᵀ equal to the tile's Hessian.
// Everything else is transposed: `targets` is [columns, rows].

export interface RoundedTile {
  /** The values of the codes, before any scale. */
  levels: Tensor;
  /** The targets, less what they were rounded to. */
  errors: Tensor;
}

/** `scaling` has a number for each weight. */
export function compensate(
  targets: Tensor,
  root: Tensor,
  { scales, zeros, offsets }: Omit<Scaling, 'block'>,
  coding: Coding,
): RoundedTile {
  const scaling = [scales, zeros, offsets].map((tensor) => tensor?.handle);
  const [levels, errors] = addon().compensate(targets.handle, root.handle, scaling, ...ladderOf(coding));
  return { levels: targets.derive(levels), errors: targets.derive(errors) };
}

/** For each block as the loop reaches it, the candidate that adds the least to the loss. Candidates are [blocks, rows]. */
export function bestCompensated(
  targets: Tensor,
  root: Tensor,
  coding: Coding,
  candidates: readonly ScaleCandidate[],
): Required<ScaleCandidate> {
  const { shape } = itemAt(candidates, 0).scales;
  const [scales, offsets] = addon().searchCompensated(
    targets.handle,
    root.handle,
    ...handlesOf(candidates),
    ...ladderOf(coding),
  );
  return { scales: targets.derive(scales, shape), offsets: targets.derive(offsets, shape) };
}

export interface Lattice extends LatticeKind {
  /** [sets, points, dimensions] */
  points: Float32Array;
}

const indices = new WeakMap<Lattice, LatticeIndex>();

function indexOf(lattice: Lattice): LatticeIndex {
  const { points, ...kind } = lattice;
  const index = indices.get(lattice) ?? addon().indexLattice(points, kind);
  indices.set(lattice, index);
  return index;
}

export interface OnLattice {
  scales: Tensor;
  /** The coordinates of the points, before any scale. */
  levels: Tensor;
}

/**
 * Each block's best candidate, with its best points. The loss is weighed by an importance, as a row or for each weight.
 * Or it is that under the Hessian `root` × `root`ᵀ, and then each group makes up for the errors of those before it.
 */
export function searchLattice(
  x: Tensor,
  loss: { importance: Tensor } | { root: Tensor },
  lattice: Lattice,
  candidates: readonly Tensor[],
): OnLattice {
  const { rows, columns } = x.shape;
  const end = columns + itemAt(candidates, 0).shape.columns;
  const [importance, root] = 'root' in loss ? [x, loss.root] : [loss.importance];
  const scales = candidates.map(({ handle }) => handle);
  using both = x.derive(
    addon().searchLattice(x.handle, importance.handle, root?.handle, scales, indexOf(lattice)),
    { rows, columns: end },
  );
  return {
    levels: both.sliceColumns({ start: 0, end: columns }),
    scales: both.sliceColumns({ start: columns, end }),
  };
}

/** For each row, the ascending centres of least weighted squared error. */
export const clusterRows = (x: Tensor, importance: Tensor, count: number): Tensor =>
  x.derive(addon().clusterRows(x.handle, importance.handle, count), { rows: x.shape.rows, columns: count });

/** Lloyd's iteration over all of `x`, until it settles or the steps run out. */
export const refineCentres = (
  x: Tensor,
  importance: Tensor,
  start: Float32Array,
  steps: number,
): Float32Array => Float32Array.from(addon().lloyd(x.handle, importance.handle, start, steps));
