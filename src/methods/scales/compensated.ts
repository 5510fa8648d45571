/**
 * Scales chosen inside GPTQ's loop. A search beforehand finds the scales that happen to suit the weights
 * as they are, and most of that luck is lost once earlier errors have moved them.
 */

import type { Format } from '../../formats/format';
import type { Scales } from '../../formats/quantized';
import { ascending, choose, gatherRows, indices, stackRows } from '../../tensor/algebra';
import type { Cholesky } from '../../tensor/cholesky';
import { bestCompensated, compensate, type RoundedTile, type ScaleCandidate } from '../../tensor/fitting';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { levelsOf, outputLosses, sweep } from '../rounding/sweep';
import type { Task } from '../stages';
import { idealScales } from './moments';
import { spaced, starts } from './search';
import { effective, sharedScalesOf, storable } from './storable';
import { liesInRows } from './trials';

/** Each candidate runs the loop within a block, whose work grows with the square of its length. */
export const LONGEST_BLOCK = 128;
/** In steps of the grid, off each end of a block's range. */
const TRIMS = spaced(-0.5, 0.7, 7);

export const searchesBlocksOf = ({ block, lattice }: Format): boolean =>
  !lattice && block.rows === 1 && block.columns <= LONGEST_BLOCK;

export const isSearchable = (format: Format, weights: Tensor): boolean =>
  searchesBlocksOf(format) && liesInRows(format, weights);

const mapCandidate = (
  { scales, offsets }: ScaleCandidate,
  change: (x: Tensor) => Tensor,
): ScaleCandidate => ({
  scales: change(scales),
  offsets: offsets && change(offsets),
});

/**
 * The search needs each block's columns in a run, which costs more than it gains where a few inputs are huge. So each
 * row keeps what `fitted` gave it `beforehand`, unless the search does better. `fitted` is also one of the candidates,
 * and settles what blocks share. Call it within a scope.
 */
export function improveOn(
  { weights, format }: Task,
  fitted: Scales,
  beforehand: { levels: Tensor; losses: Tensor },
  factor: Cholesky,
): Scales & { codes: Tensor } {
  const frame = sharedScalesOf(fitted);
  const stored = (own: Scales): ScaleCandidate => mapCandidate(effective(own, format), (x) => x.transpose());
  const candidates = scoped(() => [
    stored(fitted),
    ...starts(idealScales(weights, format), format, TRIMS).map((start) =>
      scoped(() => stored(storable(start, format, frame))),
    ),
  ]);
  const { scales, rounded } = sweepAmong(weights, format, candidates, factor);
  const keeps = outputLosses(rounded, factor).min(beforehand.losses).equals(beforehand.losses); // [rows, 1]
  const before = effective(fitted, format);
  const chosen = {
    scales: choose(keeps, before.scales, scales.scales),
    offsets: before.offsets && scales.offsets && choose(keeps, before.offsets, scales.offsets),
  };
  const levels = choose(keeps, beforehand.levels, levelsOf(rounded, factor));
  return { ...storable(chosen, format, frame), codes: levels.encode(format.element.grid) };
}

/** The candidates are [blocks, rows], and the factor's order keeps each block together. Call it within a scope. */
export function sweepAmong(
  weights: Tensor,
  { element, block }: Format,
  candidates: readonly ScaleCandidate[],
  factor: Cholesky,
): { scales: ScaleCandidate; rounded: RoundedTile[] } {
  const blockOf = (column: number): number => Math.floor(column / block.columns);
  const blocksIn = (columns: Uint32Array): Uint32Array =>
    columns.filter((_, place) => place % block.columns === 0).map(blockOf);
  const rounded = sweep(weights, factor, ({ columns, root }, targets) => {
    const own = candidates.map((candidate) =>
      mapCandidate(candidate, (x) => gatherRows(x, blocksIn(columns))),
    );
    const best = bestCompensated(targets, root, element, own);
    const ofWeights = mapCandidate(best, (x) => gatherRows(x, indices(columns.length).map(blockOf)));
    return { ...compensate(targets, root, ofWeights, element), best };
  });
  const whole = (field: keyof ScaleCandidate): Tensor =>
    gatherRows(
      stackRows(rounded.map(({ best }) => best[field])),
      ascending(blocksIn(factor.order)),
    ).transpose();
  return {
    scales: { scales: whole('scales'), offsets: candidates[0]?.offsets && whole('offsets') },
    rounded,
  };
}
