/** NeUQI's light distillation: with the codes fixed, scales, offsets and norm gains learn to give the original's last states. */

import type { Element } from '../../formats/elements';
import type { Format } from '../../formats/format';
import { type Nest, scalingOf } from '../../formats/quantized';
import { toScaleType } from '../../formats/scales';
import { allRows } from '../../tensor/matrix';
import { Tensor } from '../../tensor/tensor';
import { blocksPerRecord } from '../scales/storable';
import { declare, option, type Tuning } from '../stages';
import { tuneModel } from './end-to-end';
import type { Learner, Piece } from './learners';
import { divergence, LAST_STATES } from './objectives';
import { cosine } from './optimizers';
import { PASSES_PER_STEP } from './student';

const WARM_UP_SHARE = 0.1;

/** Others would lose what they had learned when they were stored. */
const hasFineScales = ({ scaling, scale, family }: Format): boolean =>
  scaling !== 'none' && family !== 'colmeans' && scale !== 'e8m0' && scale !== 'e4m3';

/** What it learns are changes relative to each scale, so that one rate suits scales of any size. */
const BLOCK_SCALES: Learner = {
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

/** In GGUF's K and IQ types a block's scale is a small code, and what learns is the F16 factor of each record. */
const RECORD_FACTORS: Learner = {
  start: ({ part: { nested } }) => ({
    scale: nested && Tensor.zeros(nested.scales.factors.shape),
    offset: nested?.offsets && Tensor.zeros(nested.offsets.factors.shape),
  }),
  apply({ part }, { scale, offset }, isFinal) {
    const { format, codes, scales, offsets, nested } = part;
    if (!nested || !format.nested) throw new Error('Only nested scales have factors.');
    const perRecord = blocksPerRecord(format);
    const moved = (
      { codes: own, factors }: Nest,
      { values }: Element,
      change?: Tensor,
    ): { nest: Nest; values: Tensor } => {
      const changed = factors.add(factors.multiply(change ?? 0));
      const stored = isFinal ? toScaleType(changed, format.scale) : changed;
      return {
        nest: { codes: own, factors: stored },
        values: own.decode(values, { scales: stored, ...perRecord }),
      };
    };
    const newScales = moved(nested.scales, format.nested.scales, scale);
    const newOffsets =
      nested.offsets && format.nested.offsets && moved(nested.offsets, format.nested.offsets, offset);
    return {
      numbers: {
        scales: newScales.values,
        offsets: newOffsets?.values,
        nested: { scales: newScales.nest, offsets: newOffsets?.nest },
      },
      pull(gradient) {
        const overRecords = (slopes: Tensor, of: Tensor): Tensor =>
          slopes.pool(format.block, 'sum').multiply(of).pool(perRecord.block, 'sum');
        return {
          scale: overRecords(gradient.multiply(codes.decode(format.element.values)), scales),
          offset: offsets && overRecords(gradient, offsets),
        };
      },
    };
  },
};

const learnerFor = ({ part }: Piece): Learner => (part.nested ? RECORD_FACTORS : BLOCK_SCALES);

export const SCALES: Learner = {
  start: (piece) => learnerFor(piece).start(piece),
  apply: (piece, ...rest) => learnerFor(piece).apply(piece, ...rest),
};

export const distill = declare(
  'distill',
  "Trains scales, offsets and norm gains, with the codes fixed, on the error of the last layer's normalized output. Of GGUF's K and IQ types it trains the F16 factors; other scales of 8 bits or fewer stay.",
  {
    epochs: option.count(1, 0, 1000, 'Passes over the calibration text'),
    rate: option.number(0.003, 0, 1, 'The peak learning rate, relative to each scale or gain'),
    loss: option.choice(['states', 'kl'], "That error, or the KL from the original's predictions"),
  },
  ({ epochs, rate, loss }): Tuning =>
    epochs === 0
      ? {}
      : {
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
        },
);
