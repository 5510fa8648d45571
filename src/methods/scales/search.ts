/** Scales that minimize each block's squared error, weighted by its inputs where those are known. */

import { highest, lowest } from '../../formats/elements';
import { type Format, hasGlobalScale, hasZeroPoints } from '../../formats/format';
import type { Scales } from '../../formats/quantized';
import { bestCandidates, type ScaleCandidate } from '../../tensor/fitting';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { declare, type ScaleFitter, type Task } from '../stages';
import { fitByMoments, fitGlobalScale, idealScales } from './moments';
import { blocksPerRecord, effective, type SharedScales, sharedScalesFor } from './storable';
import { importanceOf, leastError, liesInRows } from './trials';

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
    const importance = emphasized(task);
    if (format.scale === 'e8m0')
      return leastError(
        task,
        importance,
        [1, 2, 0.5].map((ratio) => times(plain(), ratio)),
        { globalScale },
      );
    if (!liesInRows(format, weights))
      return leastError(
        task,
        importance,
        spaced(1, 0.1, 31).map((ratio) => times(plain(), ratio)),
        { globalScale },
      );

    const refine = (candidates: ScaleCandidate[]): ScaleCandidate => {
      const { scales, offsets } = bestCandidates(weights, importance, format.element, candidates, true);
      return { scales, offsets: candidates[0]?.offsets && offsets };
    };
    const ideal = refine([scoped(() => refine(starts(idealScales(weights, format), format)))]);
    const frame = sharedScalesFor(ideal, format, globalScale);
    return leastError(
      task,
      importance,
      [...neighbours(ideal, format, frame), ...(format.nested ? [] : [plain()])],
      frame,
    );
  });
}

/** What a weight of zero counts for, where the largest of its block counts for one more. */
const EMPHASIS_FLOOR = 0.3;

/** Large weights count for more, since clipping them shrinks a layer's output where rounding only blurs it. */
function emphasized(task: Task): Tensor {
  const {
    weights,
    format: { block },
  } = task;
  if (!liesInRows(task.format, weights)) return importanceOf(task);
  return scoped(() => {
    const relative = weights.divide(weights.pool(block, 'extreme').atLeast(1e-30), { block });
    return relative.map('square').add(EMPHASIS_FLOOR).multiply(importanceOf(task));
  });
}

/** `trims` are in steps of the grid, off each end of a range. */
export function starts(
  ideal: ScaleCandidate,
  { element, scaling, block }: Format,
  trims = spaced(-0.25, 0.5, 4),
): ScaleCandidate[] {
  const { scales, offsets } = ideal;
  const steps = element.levels.length - 1;
  // A long block has its extremes far out in the tails, and gains by clipping much more.
  const clipped = block.columns > 64 ? spaced(0.4, 0.9, 6).map((ratio) => times(ideal, ratio)) : [];
  if (offsets) {
    const trimmed = (low: number, high: number): ScaleCandidate => ({
      scales: scales.multiply(1 - (low + high) / steps),
      offsets: offsets.add(scales.multiply(low)),
    });
    return [...trims.flatMap((low) => trims.map((high) => trimmed(low, high))), ...clipped];
  }
  const ratios = (shifts: number[]): number[] =>
    shifts.map((shift) => 1 / (1 + (2 * shift) / Math.max(steps, 5)));
  // The largest weight can also go to the shorter end of a lopsided range.
  const flipped =
    scaling === 'signmax' && -lowest(element) > highest(element)
      ? ratios(spaced(-0.4, 0.6, 5)).map((ratio) => (ratio * lowest(element)) / highest(element))
      : [];
  const shifts = element.family === 'float' ? spaced(-0.17 * steps, 0.1 * steps, 12) : spaced(-1.2, 1, 12);
  return [...[...ratios(shifts), ...flipped].map((ratio) => times(ideal, ratio)), ...clipped];
}

/** Where storable scales or zero points are far apart, the nearest is often not the best. */
function neighbours(
  { scales, offsets }: ScaleCandidate,
  format: Format,
  { factors }: SharedScales,
): ScaleCandidate[] {
  const around = (values: Tensor, step: Tensor | undefined): Tensor[] => [
    values,
    ...(step
      ? [values.add(step, blocksPerRecord(format)), values.subtract(step, blocksPerRecord(format))]
      : []),
  ];
  if (factors)
    return around(scales, factors.scales).flatMap((own) =>
      offsets
        ? around(offsets, factors.offsets).map((shift) => ({ scales: own, offsets: shift }))
        : { scales: own },
    );
  if (offsets && hasZeroPoints(format)) {
    return [1, 0.96, 1.04, 1.09].flatMap((ratio) =>
      [-0.5, 0.5].map((shift) => times({ scales, offsets: offsets.add(scales.multiply(shift)) }, ratio)),
    );
  }
  return (format.scale === 'e4m3' ? [1, 0.92, 1.09] : [1]).map((ratio) => ({
    scales: scales.multiply(ratio),
    offsets,
  }));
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
  'What the format is known by: minmax, and a search for the GGUF types that llama.cpp searches. With a text or an imatrix, that is all of them.',
  {},
  (): ScaleFitter => ({
    isLocal: true,
    fit(task) {
      const { weights, format, importance, globalScale } = task;
      const searches = format.record && (importance ?? format.nested ?? format.element.family === 'codebook');
      return searches ? searchScales(task) : fitByMoments(weights, format, globalScale);
    },
  }),
);
