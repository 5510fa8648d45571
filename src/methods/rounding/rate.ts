/** The entropy-coded grid of "Optimal Formats for Weight Quantisation": the finest step whose words fit their room. */

import { highest } from '../../formats/elements';
import { codedBytes } from '../../formats/format';
import type { Scales } from '../../formats/quantized';
import { area } from '../../protocol/geometry';
import { wordingOf } from '../../tensor/huffman';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { idealScales } from '../scales/moments';
import { storable } from '../scales/storable';
import type { Rounding, Task } from '../stages';

/** In bits per weight. */
const CLOSE_ENOUGH = 0.002;
const USUAL_TRIALS = 8;

/** The step, in RMS, at which normal data has no bits of entropy by the high-rate formula. */
const WIDEST_NORMAL_STEP = Math.sqrt(2 * Math.PI * Math.E);

export function roundToRate(task: Task, { round }: Rounding): Scales & { codes: Tensor } {
  const { weights, format } = task;
  const room = codedBytes(format.rate ?? NaN, weights.shape);
  const roundAt = (step: number): Scales & { codes: Tensor } =>
    scoped(() =>
      round(task, (own) => {
        const unclipped = own.weights
          .pool(format.block, 'extreme')
          .abs()
          .divide(highest(format.element) / 2);
        const wanted = idealScales(own.weights, format).scales.abs().multiply(step).max(unclipped);
        return storable({ scales: wanted }, format, {});
      }),
    );

  // Doubling the step saves about a bit. Where that misleads, the steps known to fit and not to are bisected.
  let [step, tooFine, fine] = [WIDEST_NORMAL_STEP / 2 ** (format.rate ?? NaN), 0, Infinity];
  for (let trial = 1; ; trial++) {
    const spare = (8 * (room - scoped(() => wordingOf(roundAt(step).codes).bytes))) / area(weights.shape);
    if (spare >= 0) fine = step;
    else tooFine = step;
    if (fine < Infinity && (trial >= USUAL_TRIALS || (spare >= 0 && spare < CLOSE_ENOUGH)))
      return roundAt(fine);
    const guess =
      step *
      2 ** (CLOSE_ENOUGH / 2 - spare) *
      (trial < USUAL_TRIALS / 2 || fine < Infinity ? 1 : 2 ** (0.01 * 2 ** (trial - USUAL_TRIALS / 2)));
    step = guess > tooFine && guess < fine ? guess : Math.sqrt(tooFine * fine);
  }
}
