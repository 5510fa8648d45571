/** NeUQI's light distillation: with the codes fixed, scales, offsets and norm gains learn to give the original's last states. */

import type { Format } from '../../formats/format';
import { scalingOf } from '../../formats/quantized';
import { toScaleType } from '../../formats/scales';
import { allRows } from '../../tensor/matrix';
import { Tensor } from '../../tensor/tensor';
import { declare, option, type Tuning } from '../stages';
import { tuneModel } from './end-to-end';
import type { Learner } from './learners';
import { divergence, LAST_STATES } from './objectives';
import { cosine } from './optimizers';
import { PASSES_PER_STEP } from './student';

const WARM_UP_SHARE = 0.1;

/** Others would lose what they had learned when they were stored. */
const hasFineScales = ({ scaling, nested, scale, family }: Format): boolean =>
  scaling !== 'none' && !nested && family !== 'colmeans' && scale !== 'e8m0' && scale !== 'e4m3';

/** What it learns are changes relative to each scale, so that one rate suits scales of any size. */
const SCALES: Learner = {
  start: ({ part }) =>
    !hasFineScales(part.format)
      ? {}
      : { scale: Tensor.zeros(part.scales.shape), offset: part.offsets && Tensor.zeros(part.scales.shape) },
  apply({ part }, { scale, offset }, isFinal) {
    const { format, codes, scales, offsets } = part;
    const stored = (values: Tensor, type = format.scale): Tensor =>
      isFinal ? toScaleType(values, type) : values;
    return {
      numbers: {
        scales: stored(scales.add(scales.multiply(scale ?? 0))),
        offsets: offsets && stored(offsets.add(scales.multiply(offset ?? 0)), format.offset),
      },
      pull(gradient) {
        const unshifted = codes.decode(format.element.values, {
          ...scalingOf(format, part, allRows(codes.shape)),
          offsets: undefined,
        });
        return {
          scale: gradient.multiply(unshifted).pool(format.block, 'sum'),
          offset: offsets && gradient.pool(format.block, 'sum').multiply(scales),
        };
      },
    };
  },
};

export const distill = declare(
  'distill',
  "Trains scales, offsets and norm gains, with the codes fixed, on the error of the last layer's normalized output. Scales of 8 bits or fewer stay.",
  {
    epochs: option.count(1, 1, 1000, 'Passes over the calibration text'),
    rate: option.number(0.003, 0, 1, 'The peak learning rate, relative to each scale or gain'),
    loss: option.choice(['states', 'kl'], "That error, or the KL from the original's predictions"),
  },
  ({ epochs, rate, loss }): Tuning => ({
    cost: { passes: 1 + PASSES_PER_STEP * epochs },
    altersNorms: true,
    tune(original, results, job) {
      const config = {
        title: 'Distillation',
        steps: epochs * job.sequences.length,
        batch: 1,
        rate,
        schedule: cosine(WARM_UP_SHARE),
      };
      return tuneModel(
        original,
        results,
        SCALES,
        { ...config, objective: loss === 'kl' ? divergence() : LAST_STATES, gains: true },
        job,
      );
    },
  }),
);
