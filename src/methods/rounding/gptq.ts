/** From "GPTQ: Accurate Post-Training Quantization for Generative Pre-trained Transformers". */

import { sum } from 'd3-array';

import { granule, hasGlobalScale } from '../../formats/format';
import { type Scales, scalingOf } from '../../formats/quantized';
import { rowSpans } from '../../model/stream';
import { gatherColumns, indices, matmul } from '../../tensor/algebra';
import { compensate } from '../../tensor/fitting';
import { allRows, BAND_ELEMENTS } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { dampingOption, type Factorization } from '../calibration/hessian';
import { isSearchable, searchCompensated } from '../scales/compensated';
import { fitGlobalScale } from '../scales/moments';
import { declare, option, type Rounding, type Task } from '../stages';
import { within } from '../tasks';
import { inTurn } from './carry';
import { fitAndRound, roundToNearest } from './nearest';

const giveUp: Rounding['round'] = (task, fit) => {
  task.journal?.note(
    task.name,
    `it was rounded to nearest, since ${task.hessian ? 'its Hessian could not be factorized' : 'calibration gave it no input'}`,
  );
  return fitAndRound(task, fit);
};

type Rounded = ReturnType<Rounding['round']>;

const roundOn = ({ weights, format }: Task, scales: Scales, { factor, order }: Factorization): Rounded => ({
  ...scales,
  codes: compensate(
    weights,
    factor,
    order,
    scalingOf(format, scales, allRows(weights.shape)),
    format.element,
  ),
});

/** The output's squared error, damping included. */
const outputLoss = ({ weights, format }: Task, rounded: Rounded, { factor, order }: Factorization): number =>
  sum(rowSpans(weights.shape, BAND_ELEMENTS), (rows) =>
    scoped(() => {
      const values = rounded.codes
        .sliceRows(rows)
        .decode(format.element.values, scalingOf(format, rounded, rows));
      return (
        matmul(gatherColumns(values.subtract(weights.sliceRows(rows)), order), factor).reduce('norm') ** 2
      );
    }),
  );

export const gptq = declare(
  'gptq',
  'Column by column on frozen scales, each making up for the errors of those before it.',
  {
    damping: dampingOption(),
    reorder: option.flag(
      true,
      'Take the columns of the largest inputs first. Each keeps its own block, so no index is stored',
    ),
    search: option.flag(
      false,
      "Also try choosing each block's scale once its columns are reached, and keep the result of less loss",
    ),
  },
  ({ damping, reorder, search }): Rounding => ({
    needs: 'hessian',
    cost: { tokens: search ? 5000 : 1200 },
    refuse: ({ family }) =>
      family === 'colmeans' ? 'its codebooks are fitted to the weights as they are' : undefined,
    round(task, fit) {
      const { weights, format, hessian } = task;
      const found = hessian?.factorize(task, damping, reorder);
      if (!found) return giveUp(task, fit);
      const fitted = fit(task);
      const frozen = roundOn(task, fitted, found);
      const byBlocks =
        search &&
        isSearchable(format, weights) &&
        hessian?.factorize(task, damping, reorder, format.block.columns);
      if (!byBlocks) return frozen;
      // The search needs each block's columns in a run, which costs more than it gains where a few inputs are huge.
      const searched = roundOn(task, searchCompensated(task, fitted, byBlocks), byBlocks);
      return outputLoss(task, searched, found) < outputLoss(task, frozen, found) ? searched : frozen;
    },
  }),
);

/** From "Post Training Quantization of Large Language Models with Microscaling Formats". */
export const gptqBlocks = declare(
  'gptq-blocks',
  'A block of columns at a time, with its scales taken from the weights as the earlier blocks left them.',
  {
    damping: dampingOption(),
    blocks: option.count(1, 1, 1e6, "How many of the format's blocks are rounded together"),
    inside: option.flag(false, 'Also compensate column by column inside each block'),
  },
  ({ damping, blocks, inside }): Rounding => ({
    needs: 'hessian',
    cost: { tokens: 2500 },
    refuse: ({ block }) =>
      block.rows === 1 && block.columns < Infinity
        ? undefined
        : 'it needs blocks that are shorter than a row',
    round(task, fit) {
      const { weights, format } = task;
      const globalScale = hasGlobalScale(format)
        ? (task.globalScale ?? fitGlobalScale(weights, format))
        : undefined;
      const [width, { rows, columns }] = [blocks * granule(format), weights.shape];
      const regions = Array.from({ length: Math.ceil(columns / width) }, (_, run) => ({
        row: 0,
        column: run * width,
        rows,
        columns: Math.min(width, columns - run * width),
      }));
      const [targets, values] = [Tensor.zeros(weights.shape), Tensor.zeros(weights.shape)];
      const done = inTurn(
        task,
        damping,
        regions,
        ({ column, columns }) => ({ start: column, end: column + columns }),
        (region, target, factor) => {
          const scales = fit({
            ...within(task, { region, format }),
            weights: target,
            globalScale,
            journal: undefined,
          });
          const scaling = scalingOf(format, scales, allRows(region));
          const codes = inside
            ? compensate(target, factor, indices(region.columns), scaling, format.element)
            : roundToNearest(target, format, scales);
          const rounded = codes.decode(format.element.values, scaling);
          targets.paste(target, region);
          values.paste(rounded, region);
          return [true, rounded];
        },
      );
      if (!done) return giveUp(task, fit);
      // Each block's scales depend on that block alone, so fitting the finished targets gives them again.
      const scales = fit({ ...task, weights: targets, globalScale });
      return { ...scales, codes: roundToNearest(values, format, scales) };
    },
  }),
);
