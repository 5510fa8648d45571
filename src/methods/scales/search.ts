/** Scales that minimize each block's squared error, weighted by its inputs where those are known. */

import { highest, lowest } from '../../formats/elements';
import { type Format, hasGlobalScale, hasZeroPoints } from '../../formats/format';
import type { Scales } from '../../formats/quantized';
import {
  bestCandidates,
  bestRefitted,
  type Move,
  type ScaleCandidate,
  type Weighting,
} from '../../tensor/fitting';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { declare, option, type ScaleFitter, type Task } from '../stages';
import { fitByMoments, fitGlobalScale, idealScales } from './moments';
import { blocksPerRecord, effective, sharedScalesFor, storable } from './storable';
import { importanceOf } from './importance';
import { leastError, liesInRows } from './trials';

export const spaced = (first: number, last: number, count: number): number[] =>
  Array.from({ length: count }, (_, index) => first + ((last - first) * index) / (count - 1));
export const times = ({ scales, offsets }: ScaleCandidate, ratio: number): ScaleCandidate => ({
  scales: scales.multiply(ratio),
  offsets: offsets?.multiply(ratio),
});

/**
 * Three steps: many starts, each refined by least squares; one more refinement of the best; and a
 * last choice among the storable scales around it.
 */
export function searchScales(task: Task): Scales {
  return scoped(() => {
    const { weights, format } = task;
    const globalScale = hasGlobalScale(format)
      ? (task.globalScale ?? fitGlobalScale(weights, format))
      : undefined;
    const plain = (): ScaleCandidate => effective(fitByMoments(weights, format, globalScale), format);
    const weighting = weightingOf(task);
    const amongRatios = (ratios: number[]): Scales => {
      const first = plain();
      const candidates = ratios.map((ratio) => times(first, ratio));
      return leastError(task, weighting, candidates, { globalScale });
    };
    if (format.scale === 'e8m0') return amongRatios([1, 2, 0.5]);
    if (!liesInRows(format, weights)) return amongRatios(spaced(1, 0.1, 31));

    const origin = idealScales(weights, format);
    const ideal = bestRefitted(weights, weighting, format.element, origin, startingMoves(format));
    const frame = sharedScalesFor(ideal, format, globalScale);
    if (!frame.factors) return leastError(task, weighting, [...neighbours(ideal, format), plain()], frame);
    const candidates = nestedNeighbours(ideal, format, frame.factors);
    return storable(bestCandidates(weights, weighting, format.element, candidates), format, frame);
  });
}

/** What a weight of zero counts for, where the largest of its block counts for one more. */
const EMPHASIS_FLOOR = 0.3;

/** Large weights count for more, since clipping them shrinks a layer's output where rounding only blurs it. */
const weightingOf = (task: Task): Weighting => ({
  importance: importanceOf(task),
  emphasisFloor: liesInRows(task.format, task.weights) ? EMPHASIS_FLOOR : undefined,
});

const stretch = (ratio: number): Move => ({ scaleRatio: ratio, offsetRatio: ratio, shift: 0 });

/** A finer mesh pays only where scales and offsets are stored finely enough to keep what it finds. */
function trimsFor(format: Format): number[] {
  if (hasZeroPoints(format)) return spaced(-0.1, 0.5, 3);
  return format.nested ? spaced(-0.2, 0.45, 3) : spaced(-0.25, 0.5, 4);
}

/** Where a search starts, from a format's plain scales. `trims` are in steps of the grid, off each end of a range. */
function startingMoves(format: Format, trims = trimsFor(format)): Move[] {
  // A long block has its extremes far out in the tails, and gains by clipping much more.
  const clipped = format.block.columns > 64 ? spaced(0.4, 0.9, 6).map(stretch) : [];
  if (format.scaling !== 'minmax') return [...startingRatios(format).map(stretch), ...clipped];
  const trimmed = (low: number, high: number): Move => ({
    scaleRatio: 1 - (low + high) / (format.element.levels.length - 1),
    offsetRatio: 1,
    shift: low,
  });
  return [...trims.flatMap((low) => trims.map((high) => trimmed(low, high))), ...clipped];
}

function startingRatios({ element, scaling }: Format): number[] {
  const steps = element.levels.length - 1;
  // A shift is how many steps beyond the end of the grid the largest weight goes.
  const ratios = (first: number, last: number, count: number): number[] =>
    spaced(first, last, count).map((shift) => 1 / (1 + (2 * shift) / Math.max(steps, 5)));
  if (element.family === 'float') return ratios(-0.17 * steps, 0.1 * steps, 12);
  const isLopsided = scaling === 'signmax' && -lowest(element) > highest(element);
  if (!isLopsided) return ratios(-1.2, 1, 12);
  // The largest weight can also go to the shorter end. On an even grid, that mirrors a shift of one step less.
  if (element.family === 'signed') return steps > 15 ? ratios(-1.4, 0.8, 10) : ratios(-1.4, 1, 12);
  const flipped = ratios(-0.8, 0.8, 5).map((ratio) => (ratio * lowest(element)) / highest(element));
  return [...ratios(-1, 1, 6), ...flipped];
}

/** The starts of a search, as tensors. Call it within a scope. */
export const starts = (
  { scales, offsets }: ScaleCandidate,
  format: Format,
  trims: number[],
): ScaleCandidate[] =>
  startingMoves(format, trims).map(({ scaleRatio, offsetRatio, shift }) => ({
    scales: scales.multiply(scaleRatio),
    offsets: offsets && scoped(() => offsets.multiply(offsetRatio).add(scales.multiply(shift))),
  }));

/** Where storable scales or zero points are far apart, the nearest is often not the best. */
function neighbours({ scales, offsets }: ScaleCandidate, format: Format): ScaleCandidate[] {
  if (offsets && hasZeroPoints(format)) {
    const shifted = [-0.5, 0.5].map((shift) => ({ scales, offsets: offsets.add(scales.multiply(shift)) }));
    return [1, 0.96, 1.04, 1.09].flatMap((ratio) => shifted.map((own) => times(own, ratio)));
  }
  return (format.scale === 'e4m3' ? [1, 0.92, 1.09] : [1]).map((ratio) => ({
    scales: scales.multiply(ratio),
    offsets,
  }));
}

/** The nearest code of each scale and offset, and one either side, in all pairs. These are storable as they are. */
function nestedNeighbours(ideal: ScaleCandidate, format: Format, factors: ScaleCandidate): ScaleCandidate[] {
  const moved = (operator: 'add' | 'subtract'): ScaleCandidate => {
    const by = (values: Tensor, step: Tensor): Tensor => values[operator](step, blocksPerRecord(format));
    return {
      scales: by(ideal.scales, factors.scales),
      offsets: ideal.offsets && factors.offsets && by(ideal.offsets, factors.offsets),
    };
  };
  const around = [ideal, moved('add'), moved('subtract')].map((own) => storable(own, format, { factors }));
  return around.flatMap(({ scales }) =>
    ideal.offsets ? around.map(({ offsets }) => ({ scales, offsets })) : { scales },
  );
}

export const SEARCH_TOKENS = 600;

export const search = declare(
  'search',
  'The least squared error in each block, weighted by the mean square of each input.',
  {},
  (): ScaleFitter => ({
    needs: 'importance',
    cost: { tokens: SEARCH_TOKENS },
    isLocal: true,
    fit: searchScales,
  }),
);

export const usual = declare(
  'usual',
  'What the format is known by: minmax, and a search for the GGUF types that llama.cpp searches and for its NVFP4. With a text or an imatrix, that is all of them.',
  { always: option.flag(false, 'Search for any format, with no need of a text') },
  ({ always }): ScaleFitter => ({
    isLocal: true,
    fit(task) {
      const { weights, format, importance, globalScale } = task;
      const isIrregular = format.element.family === 'codebook' || format.scale === 'e4m3';
      const searches = always || (format.record && (importance ?? format.nested ?? isIrregular));
      return searches ? searchScales(task) : fitByMoments(weights, format, globalScale);
    },
  }),
);
