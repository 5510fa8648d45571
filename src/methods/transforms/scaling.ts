/** Moving range from a layer's inputs into its weights, channel by channel. */

import { stackRows } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import { COLUMN, type Tensor } from '../../tensor/tensor';
import { declare, option, type Transform } from '../stages';

/** Keeps a dead channel from asking for an endless scale. */
const LEAST_MAGNITUDE = 1e-4;

const power = (values: Tensor, exponent: number): Tensor =>
  values.max(LEAST_MAGNITUDE).map('log').multiply(exponent).map('exp');

export const columnPeaks = (weights: readonly Tensor[]): Tensor =>
  stackRows(weights.map((weight) => weight.pool(COLUMN, 'extreme')))
    .pool(COLUMN, 'extreme')
    .abs();

/** From "SmoothQuant: Accurate and Efficient Post-Training Quantization for Large Language Models". */
export const smoothquant = declare(
  'smoothquant',
  'Evens out the peaks of activations and weights, for models whose activations are quantized.',
  {
    alpha: option.number(0.5, 0, 1, "The share of the activations' range that moves"),
    inner: option.flag(false, 'Also smooth the inputs of the output projections'),
  },
  ({ alpha, inner }): Transform => ({
    scalesInner: inner,
    scale: ({ magnitudes, weights, tie }) =>
      tie(power(magnitudes.peak, alpha).divide(power(columnPeaks(weights), 1 - alpha))),
  }),
);

/** From "AWQ: Activation-aware Weight Quantization for On-Device LLM Compression and Acceleration". */
export const awq = declare(
  'awq',
  'Scales up the weights of large inputs, by the power that leaves the least error after rounding.',
  { steps: option.count(20, 1, 200, 'How many powers from 0 to 1 to try') },
  ({ steps }): Transform => ({
    scalesInner: true,
    cost: { passes: 0.7, tokens: 1100 * steps },
    scale({ name, magnitudes, tie, lossUnder, journal }) {
      const scalesAt = (exponent: number): Tensor => {
        const scales = tie(power(magnitudes.mean, exponent));
        return scales.divide(Math.sqrt(scales.reduce('max') * scales.reduce('min')));
      };
      const x = Array.from({ length: steps }, (_, step) => step / steps);
      const y = x.map((exponent) => scoped(() => lossUnder(scalesAt(exponent))));
      const best = x[y.indexOf(Math.min(...y))] ?? 0;
      journal.map("AWQ's power", name, best);
      if (journal.specimen?.name === name) {
        journal.plot(
          {
            title: `Loss against AWQ's power: ${name}`,
            x: { label: 'Power' },
            y: { label: 'Squared output error', log: true },
          },
          { name: 'Loss', style: 'line', x, y },
        );
      }
      return scalesAt(best);
    },
  }),
);
