/** How a variable moves against its gradient. They are called within a scope. */

import { OVER_COLUMNS, matmul } from '../../tensor/algebra';
import { identity, invert } from '../../tensor/decompositions';
import type { Tensor } from '../../tensor/tensor';

export interface Move {
  name: string;
  value: Tensor;
  gradient: Tensor;
  /** What the optimizer kept at this variable's last move. */
  memory: Tensor[];
  rate: number;
  /** Counted from one. */
  step: number;
}

export type Optimizer = (move: Move) => { value: Tensor; memory?: Tensor[] };

const [BETA_1, BETA_2, EPSILON] = [0.9, 0.95, 1e-8];

/** From "Decoupled Weight Decay Regularization". */
export const adamW =
  (decay = 0): Optimizer =>
  ({ value, gradient, memory: [oldMean, oldSquare], rate, step }) => {
    const blend = (beta: number, fresh: Tensor, old?: Tensor): Tensor =>
      fresh.multiply(1 - beta).add(old?.multiply(beta) ?? 0);
    const [mean, square] = [
      blend(BETA_1, gradient, oldMean),
      blend(BETA_2, gradient.map('square'), oldSquare),
    ];
    const spread = square
      .divide(1 - BETA_2 ** step)
      .map('sqrt')
      .add(EPSILON);
    return {
      value: value
        .multiply(1 - rate * decay)
        .subtract(mean.divide(spread).multiply(rate / (1 - BETA_1 ** step))),
      memory: [mean, square],
    };
  };

export const signDescent: Optimizer = ({ value, gradient, rate }) => ({
  value: value.subtract(gradient.divide(gradient.abs().max(1e-37)).multiply(rate)),
});

const MOMENTUM = 0.9;

export const withMomentum =
  (decay: number): Optimizer =>
  ({ value, gradient, memory: [velocity], rate }) => {
    const next = gradient.add(value.multiply(decay)).add(velocity?.multiply(MOMENTUM) ?? 0);
    return { value: value.subtract(next.multiply(rate)), memory: [next] };
  };

/** Keeps a matrix orthogonal. From "Efficient Riemannian Optimization on the Stiefel Manifold via the Cayley Transform". */
export const cayley: Optimizer = ({ value, gradient, rate }) => {
  const pull = matmul(gradient, value, OVER_COLUMNS);
  const [unit, half] = [identity(value.shape.rows), pull.subtract(pull.transpose()).multiply(rate / 4)];
  return { value: matmul(invert(unit.add(half)), matmul(unit.subtract(half), value)) };
};

/** The share of its peak that a rate has at each step. */
export type Schedule = (step: number, steps: number) => number;

export const CONSTANT: Schedule = () => 1;

/** It rises over a share of the steps, and falls to `last` by a curve from one to zero. */
const falling =
  (curve: (progress: number) => number) =>
  (warmUp: number, last = 0): Schedule =>
  (step, steps) =>
    Math.min(1, (step + 1) / (warmUp * steps)) * (last + (1 - last) * curve(step / steps));

export const linear = falling((progress) => 1 - progress);

export const cosine = falling((progress) => (1 + Math.cos(Math.PI * progress)) / 2);
