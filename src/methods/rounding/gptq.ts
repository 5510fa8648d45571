/** From "GPTQ: Accurate Post-Training Quantization for Generative Pre-trained Transformers". */

import { granule, hasGlobalScale } from '../../formats/format';
import { scalingOf } from '../../formats/quantized';
import type { Span } from '../../protocol/geometry';
import { inverseCholesky, product } from '../../tensor/algebra';
import { compensate } from '../../tensor/fitting';
import { allRows } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { dampingOption } from '../calibration/hessian';
import { fitGlobalScale } from '../scales/moments';
import { declare, option, type Rounding } from '../stages';
import { fitAndRound, roundedValues } from './nearest';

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
  },
  ({ damping, blocks }): Rounding => ({
    needs: 'hessian',
    cost: { tokens: 2500 },
    refuse: ({ block }) =>
      block.rows === 1 && block.columns < Infinity
        ? undefined
        : 'it needs blocks that are shorter than a row',
    round(task, fit) {
      const { weights, format, hessian } = task;
      const found = hessian?.factorize(task, damping, false);
      const inverse = found && hessian && inverseCholesky(hessian.matrix, found.ridge);
      if (!found || !inverse) return giveUp(task, fit);

      // Each block's scales depend on that block alone, so fitting the finished targets gives them again.
      const alone = {
        ...task,
        hessian: undefined,
        globalScale: hasGlobalScale(format)
          ? (task.globalScale ?? fitGlobalScale(weights, format))
          : undefined,
      };
      const [targets, errors] = [Tensor.zeros(weights.shape), Tensor.zeros(weights.shape)];
      const roundBlock = (span: Span): void => {
        const [own, at] = [weights.sliceColumns(span), { row: 0, column: span.start }];
        const carried = product(errors, found.factor.sliceColumns(span));
        const target = own.add(product(carried, inverse.sliceRows(span).sliceColumns(span)));
        const scales = fit({
          ...alone,
          weights: target,
          importance: task.importance?.sliceColumns(span),
          journal: undefined,
        });
        errors.paste(own.subtract(roundedValues(target, format, scales)), at);
        targets.paste(target, at);
      };
      const [width, { columns }] = [blocks * granule(format), weights.shape];
      for (let start = 0; start < columns; start += width)
        scoped(() => roundBlock({ start, end: Math.min(columns, start + width) }));
      return fitAndRound({ ...alone, weights: targets }, fit);
    },
  }),
);
