/** From "GPTQ: Accurate Post-Training Quantization for Generative Pre-trained Transformers". */

import { granule, hasGlobalScale } from '../../formats/format';
import { scalingOf } from '../../formats/quantized';
import { indices } from '../../tensor/algebra';
import { compensate } from '../../tensor/fitting';
import { allRows } from '../../tensor/matrix';
import { Tensor } from '../../tensor/tensor';
import { dampingOption } from '../calibration/hessian';
import { fitGlobalScale } from '../scales/moments';
import { declare, option, type Rounding } from '../stages';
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

export const gptq = declare(
  'gptq',
  'Column by column on frozen scales, each making up for the errors of those before it.',
  {
    damping: dampingOption(),
    reorder: option.flag(
      true,
      'Take the columns of the largest inputs first. Each keeps its own block, so no index is stored',
    ),
  },
  ({ damping, reorder }): Rounding => ({
    needs: 'hessian',
    cost: { tokens: 1200 },
    refuse: ({ family }) =>
      family === 'colmeans' ? 'its codebooks are fitted to the weights as they are' : undefined,
    round(task, fit) {
      const { weights, format, hessian } = task;
      const found = hessian?.factorize(task, damping, reorder);
      if (!found) return giveUp(task, fit);
      const scales = fit(task);
      return {
        ...scales,
        codes: compensate(
          weights,
          found.factor,
          found.order,
          scalingOf(format, scales, allRows(weights.shape)),
          format.element,
        ),
      };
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
