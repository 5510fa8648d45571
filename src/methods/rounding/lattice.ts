/** Scales and codes of GGUF's IQ1 to IQ3 types, whose weights are rounded eight at a time to points of a lattice. */

import { highest } from '../../formats/elements';
import type { Format } from '../../formats/format';
import { latticeNamed } from '../../formats/lattices';
import type { Scales } from '../../formats/quantized';
import { itemAt } from '../../protocol/lists';
import { ascending, gatherColumns, joinColumns } from '../../tensor/algebra';
import type { Cholesky } from '../../tensor/cholesky';
import { type Lattice, type OnLattice, searchLattice } from '../../tensor/fitting';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { blocksPerRecord, type SharedScales, sharedScalesFor, storable } from '../scales/storable';
import { importanceOf } from '../scales/importance';
import type { Task } from '../stages';
import { levelsOf, sweep } from './sweep';

type Rounded = Scales & { codes: Tensor };

/** Where the search for a block's scale starts, as multiples of the one that gives its points the block's RMS. */
const STARTS = [0.7, 0.9, 1.1, 1.4];
/** What a weight of zero counts for, where the largest of its block counts for one more. */
const EMPHASIS_FLOOR = 0.5;
/** The errors that are passed on make later weights larger, so their scales need room. */
const HEADROOM = 1.05;

function latticeOf({ lattice }: Format): Lattice {
  if (!lattice) throw new Error('The format has no lattice.');
  return latticeNamed(lattice);
}

/** Large weights count for more. The least squared error would shrink them all, by a tenth at two bits. */
function emphasized(task: Task): Tensor {
  const { weights, format } = task;
  const peaks = weights.pool(format.block, 'extreme');
  return weights
    .divide(peaks, format)
    .finiteOr(0)
    .map('square')
    .add(EMPHASIS_FLOOR)
    .multiply(importanceOf(task));
}

/** Each block's scale if it could be any number: the best of several starts, refitted to its points by least squares. */
function idealScales({ weights, format }: Task, importance: Tensor): Tensor {
  const lattice = latticeOf(format);
  const { points } = lattice;
  const typical = Math.sqrt(points.reduce((sum, level) => sum + level * level, 0) / points.length);
  const sum = (x: Tensor): Tensor => x.multiply(importance).pool(format.block, 'sum');
  const byRms = weights.pool(format.block, 'norm').divide(typical * Math.sqrt(format.block.columns));
  const byPeak = weights.pool(format.block, 'extreme').abs().divide(highest(format.element));
  const starts = [...STARTS.map((ratio) => byRms.multiply(ratio)), byPeak];
  const { levels } = searchLattice(weights, { importance }, lattice, starts);
  return sum(weights.multiply(levels))
    .divide(sum(levels.map('square')))
    .finiteOr(0)
    .max(0);
}

/** The storable scale nearest to each, and those that are so many codes away. */
function storableAround(ideal: Tensor, format: Format, frame: SharedScales, distances: number[]): Tensor[] {
  const { factors } = frame;
  const codes = format.nested?.scales.values;
  if (!factors || !codes) throw new Error('A lattice has nested scales.');
  const step = factors.scales.multiply(itemAt(codes, 1) - itemAt(codes, 0));
  return distances.map((distance) => {
    const moved = ideal.add(step.multiply(distance), blocksPerRecord(format));
    return storable({ scales: moved }, format, frame).scales;
  });
}

const asStored = ({ scales, levels }: OnLattice, format: Format, frame: SharedScales): Rounded => ({
  ...storable({ scales }, format, frame),
  codes: levels.encode(format.element.grid),
});

export function roundToLattice(task: Task): Rounded {
  return scoped(() => {
    const { weights, format } = task;
    const importance = emphasized(task);
    const ideal = idealScales(task, importance);
    const frame = sharedScalesFor({ scales: ideal }, format);
    const candidates = storableAround(ideal, format, frame, [0, -1, 1]);
    return asStored(searchLattice(weights, { importance }, latticeOf(format), candidates), format, frame);
  });
}

/** GPTQ, a point at a time. The factor must be in the `LATTICE_ORDER`. */
export function compensateOnLattice(task: Task, factor: Cholesky): Rounded {
  return scoped(() => {
    const { weights, format } = task;
    const length = format.block.columns;
    const ideal = idealScales(task, emphasized(task));
    const frame = sharedScalesFor({ scales: ideal.multiply(HEADROOM) }, format);
    const candidates = storableAround(ideal, format, frame, [0, -1, 1, -2, 2, 3]);
    const blocksIn = (columns: Uint32Array): Uint32Array =>
      columns.filter((_, place) => place % length === 0).map((column) => column / length);
    const tiles = sweep(weights, factor, ({ columns, root }, transposed) => {
      const targets = transposed.transpose();
      const own = candidates.map((scales) => gatherColumns(scales, blocksIn(columns)));
      const { scales, levels } = searchLattice(targets, { root }, latticeOf(format), own);
      const errors = targets.subtract(levels.multiply(scales, format));
      return { scales, levels: levels.transpose(), errors: errors.transpose() };
    });
    const scales = gatherColumns(
      joinColumns(tiles.map((tile) => tile.scales)),
      ascending(blocksIn(factor.order)),
    );
    return asStored({ scales, levels: levelsOf(tiles, factor) }, format, frame);
  });
}
