/** Adam with decoupled weight decay, from "Decoupled Weight Decay Regularization". */

import { owning, scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';

const [BETA_1, BETA_2, EPSILON] = [0.9, 0.95, 1e-8];

export class AdamW implements Disposable {
  private readonly moments = new Map<string, { mean: Tensor; square: Tensor; steps: number } & Disposable>();

  /** Gives the next value of a parameter. */
  step(name: string, value: Tensor, gradient: Tensor, rate: number, decay: number): Tensor {
    using before = this.moments.get(name);
    const blend = (beta: number, fresh: Tensor, old?: Tensor): Tensor =>
      fresh.multiply(1 - beta).add(old?.multiply(beta) ?? 0);
    const moments = scoped(() => ({
      mean: blend(BETA_1, gradient, before?.mean),
      square: blend(BETA_2, gradient.map('square'), before?.square),
      steps: (before?.steps ?? 0) + 1,
    }));
    this.moments.set(name, owning(moments));

    const { mean, square, steps } = moments;
    return scoped(() => {
      const spread = square
        .divide(1 - BETA_2 ** steps)
        .map('sqrt')
        .add(EPSILON);
      return value
        .multiply(1 - rate * decay)
        .subtract(mean.divide(spread).multiply(rate / (1 - BETA_1 ** steps)));
    });
  }

  [Symbol.dispose](): void {
    for (const moments of this.moments.values()) moments[Symbol.dispose]();
  }
}
