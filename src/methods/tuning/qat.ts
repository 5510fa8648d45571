/** The quantization-aware training of "Optimal Formats for Weight Quantisation": on KL, straight through the rounding. */

import { area } from '../../protocol/geometry';
import { Tensor } from '../../tensor/tensor';
import { PLAIN, quantizeWeight } from '../pipeline';
import { declare, type Method, option, type Tuning } from '../stages';
import { tuneModel } from './end-to-end';
import { type Learner, movesWeights } from './learners';
import { divergence } from './objectives';
import { cosine } from './optimizers';
import { PASSES_PER_STEP } from './student';

export const qat = declare(
  'qat',
  "Trains the weights through their rounding, on the KL from the original's predictions.",
  {
    steps: option.count(32, 1, 1e9, 'Optimizer steps'),
    batch: option.count(1, 1, 1e6, 'Sequences in each'),
    rate: option.number(0.003, 0, 1, "The peak learning rate, relative to each tensor's RMS"),
    warmup: option.number(0, 0, 1, 'The share of the steps over which it rises'),
  },
  ({ steps, batch, rate, warmup }): Tuning => ({
    cost: { passes: 1, sequences: PASSES_PER_STEP * steps * batch },
    ignores: ({ method }) => [
      !!method.scales.needs &&
        !movesWeights(method) && {
          stage: method.scales,
          reason: 'qat fits the scales again at each step, and knows nothing of the inputs then',
        },
    ],
    tune(original, results, job) {
      const config = {
        title: 'Quantization-aware training',
        steps,
        batch,
        rate,
        schedule: cosine(warmup),
        objective: divergence(),
      };
      return tuneModel(original, results, unrounded(job.method), config, job);
    },
  }),
);

/** Each weight learns a change relative to its tensor's RMS. After each step it is rounded again, on the codebook that it had. */
function unrounded({ scales }: Method): Learner {
  const method: Method = {
    ...PLAIN,
    codebook: { choose: ({ format }) => format.element },
    scales: scales.needs ? PLAIN.scales : scales,
  };
  return {
    start: ({ part }) => ({ change: Tensor.zeros(part.region) }),
    apply({ part: { format, globalScale }, weights }, { change }) {
      const values = weights();
      const rms = values.reduce('norm') / Math.sqrt(area(values.shape));
      const task = {
        name: '',
        weights: values.add(change?.multiply(rms) ?? 0),
        format: { ...format, outliers: undefined },
        globalScale,
      };
      const [{ codes, scales: own, zeros, offsets, tables, nested } = {}] = quantizeWeight(
        task,
        method,
      ).parts;
      return {
        numbers: { codes, scales: own, zeros, offsets, tables, nested },
        pull: (gradient) => ({ change: gradient.multiply(rms) }),
      };
    },
  };
}
