/** From "SignRoundV2: Closing the Performance Gap in Extremely Low-Bit Post-Training Quantization for LLMs". */

import { highest } from '../../formats/elements';
import type { Part, Scales } from '../../formats/quantized';
import { roundScales, toScaleType } from '../../formats/scales';
import { ones } from '../../tensor/algebra';
import { Tensor } from '../../tensor/tensor';
import { effective, storable } from '../scales/storable';
import { declare, option, type Tuning } from '../stages';
import { PASSES_PER_LAYER_STEP, tuneLayer } from './layerwise';
import { canLearn, type Learner, roundWithSlopes, stepOf } from './learners';
import { linear, type Optimizer, signDescent } from './optimizers';

/** Each weight has a nudge of its rounding, and each block a stretch of its scale. */
export const NUDGES: Learner = {
  start: ({ part }) =>
    canLearn(part) ? { nudge: Tensor.zeros(part.region), stretch: ones(part.scales.shape) } : {},
  apply({ part, weights }, { nudge, stretch }) {
    const [{ format }, values] = [part, weights()];
    const [first, step] = [effective(part, format).scales, stepOf(format.element)];
    const scales = stretched(part, first, stretch ?? ones(first.shape), values);
    const { codes, scaling, isInside, byScale } = roundWithSlopes(
      values,
      format,
      scales,
      step === 1 ? nudge : nudge?.multiply(step),
    );
    return {
      numbers: { ...scales, codes },
      pull(gradient) {
        const inside = isInside();
        return {
          nudge: gradient.multiply(inside).multiply(scaling.scales.multiply(step), scaling),
          stretch: gradient.multiply(byScale(inside)).pool(format.block, 'sum').multiply(first),
        };
      },
    };
  },
};

/** As they would be stored, with the zero points and the offsets kept. */
function stretched(part: Part, first: Tensor, stretch: Tensor, weights: Tensor): Scales {
  const { format, globalScale, nested } = part;
  // A power of two follows the block's peak, so a small stretch can tip it.
  if (format.scale === 'e8m0' && format.scaling === 'absmax') {
    const peaks = weights.pool(format.block, 'extreme').abs();
    const powerFor = (reach: Tensor): Tensor =>
      roundScales(reach, highest(format.element), format.scale, format.rule);
    return {
      ...part,
      scales: toScaleType(
        powerFor(peaks.multiply(stretch)).divide(powerFor(peaks)).multiply(part.scales),
        format.scale,
      ),
    };
  }
  const made = storable({ scales: first.multiply(stretch) }, format, {
    globalScale,
    factors: nested && { scales: nested.scales.factors },
  });
  return {
    ...part,
    scales: made.scales,
    nested: nested && made.nested && { ...nested, scales: made.nested.scales },
  };
}

export const signs = declare(
  'signs',
  'Learns which way each weight rounds, and a stretch of each scale, by sign descent on the output of each layer.',
  {
    steps: option.count(50, 0, 1e6, 'For each layer'),
    batch: option.count(4, 1, 1e6, 'Sequences in each'),
    reach: option.number(1, 0, 100, 'The first learning rate, times the steps'),
    dropped: option.number(0.001, 0, 0.5, 'The share of the errors, the largest, that do not count'),
    keep: option.choice(['best', 'last'], "The step whose batch had the least loss, or the paper's last"),
  },
  ({ steps, batch, reach, dropped, keep }): Tuning => {
    const optimizer: Optimizer = (move) => {
      const { value } = signDescent(move);
      return { value: move.name.endsWith('stretch') ? value.max(0.5).min(1.5) : value };
    };
    const config = {
      title: 'Sign descent',
      steps,
      batch,
      dropped,
      rate: reach / steps,
      schedule: linear(0),
      optimizer,
      keepsBest: keep === 'best',
    };
    return {
      cost: { passes: 2, sequences: PASSES_PER_LAYER_STEP * steps * batch },
      refuse: ({ rate, lattice }) =>
        lattice
          ? 'it moves single weights, which would leave the lattice'
          : rate
            ? 'other codes would not fit the room of an entropy-coded grid'
            : undefined,
      tuneLayer: (quantizer, layer, entering, leaving) =>
        tuneLayer(
          quantizer,
          layer,
          entering.map(({ quantized }) => quantized),
          leaving.flatMap(({ original }) => original ?? []),
          NUDGES,
          config,
        ),
    };
  },
);
