/** SliM-LLM+, which takes its clipping from "OmniQuant: Omnidirectionally Calibrated Quantization for Large Language Models". */

import { highest } from '../../formats/elements';
import { eachInTurn } from '../../model/stream';
import { Tensor } from '../../tensor/tensor';
import { idealScales } from '../scales/moments';
import { storable } from '../scales/storable';
import { declare, option, type Tuning } from '../stages';
import { PASSES_PER_LAYER_STEP, tuneLayer } from './layerwise';
import { canLearn, type Learner, movesWeights, roundWithSlopes } from './learners';
import { adamW, CONSTANT } from './optimizers';

/** Its sigmoid is 0.98. */
const NEARLY_WHOLE = 4;

const sigmoid = (x: Tensor): Tensor => x.divide(2).map('tanh').add(1).divide(2);

const slopeOf = (share: Tensor): Tensor => share.subtract(share.map('square'));

/** Each end of a block's range is drawn in by a sigmoid. A symmetric format has one for both. */
export const CLIPS: Learner = {
  start({ part }) {
    const whole = (): Tensor => Tensor.zeros(part.scales.shape).add(NEARLY_WHOLE);
    return canLearn(part)
      ? { top: whole(), bottom: part.format.scaling === 'minmax' ? whole() : undefined }
      : {};
  },
  apply({ part: { format, globalScale, scales }, weights }, { top = scales, bottom }) {
    const [values, upper, lower] = [weights(), sigmoid(top), bottom && sigmoid(bottom)];
    const plain = idealScales(values, format);
    const [steps, least] = [highest(format.element), plain.offsets ?? Tensor.zeros(scales.shape)];
    const most = plain.scales.multiply(steps).add(least);
    const ideal = lower
      ? {
          scales: most.multiply(upper).subtract(least.multiply(lower)).divide(steps),
          offsets: least.multiply(lower),
        }
      : { scales: plain.scales.multiply(upper.add(format.element.bits === 1 ? 0.5 : 0)) };
    const stored = storable(ideal, format, { globalScale });
    const { codes, scaling, isInside, byScale } = roundWithSlopes(values, format, stored);
    return {
      numbers: { ...stored, codes },
      pull(gradient) {
        const inside = format.element.bits === 1 ? Tensor.zeros(values.shape) : isInside();
        const pooled = (slope: Tensor): Tensor => gradient.multiply(slope).pool(format.block, 'sum');
        if (!lower) return { top: pooled(byScale(inside)).multiply(plain.scales).multiply(slopeOf(upper)) };
        // A clipped weight follows the end that it is clipped to, which a zero point hides.
        const byLeast = pooled(inside.equals(0));
        const byStep = pooled(byScale(inside))
          .add(scaling.zeros?.multiply(byLeast) ?? 0)
          .divide(steps);
        return {
          top: byStep.multiply(most).multiply(slopeOf(upper)),
          bottom: byLeast.subtract(byStep).multiply(least).multiply(slopeOf(lower)),
        };
      },
    };
  },
};

export const learnedClipping = declare(
  'clipping',
  "Learns how far to draw in each end of each block's range, on the output of each layer.",
  {
    epochs: option.count(2, 0, 1e6, 'Passes over the calibration text'),
    rate: option.number(0.1, 0, 10, 'The learning rate'),
    auxiliary: option.flag(true, "Also aim at what the original layer makes of the quantized model's inputs"),
  },
  ({ epochs, rate, auxiliary }): Tuning => ({
    cost: { passes: 3 + PASSES_PER_LAYER_STEP * epochs },
    ignores: ({ method }) => [
      !movesWeights(method) && {
        stage: method.scales,
        reason: "learned clipping starts again from each block's whole range",
      },
    ],
    refuse: ({ nested, family, scale }) =>
      nested || family || scale === 'e8m0' ? 'it needs plain scales that can move a little' : undefined,
    async tuneLayer(quantizer, layer, entering, leaving) {
      const inputs = entering.map(({ quantized }) => quantized);
      // Two squared errors are least where one is from the mean of their goals.
      using goals = await eachInTurn(leaving, quantizer.job, ({ quantized, original = quantized }, index) =>
        auxiliary
          ? original.add(quantizer.original.layer(layer, inputs[index] ?? original)).divide(2)
          : original.share(),
      );
      const config = {
        title: 'Learned clipping',
        steps: epochs * inputs.length,
        batch: 1,
        rate,
        schedule: CONSTANT,
        optimizer: adamW(),
      };
      await tuneLayer(quantizer, layer, inputs, goals, CLIPS, config);
    },
  }),
);
