/** The two branches of a weight, from "TwinQuant: Learnable Subspace Decomposition for 4-Bit LLM Quantization". All of it can be differentiated. */

import { matmul } from '../../../tensor/algebra';
import { belowDiagonal, identity } from '../../../tensor/decompositions';
import * as f from '../../../tensor/differentiable';
import type { Tensor } from '../../../tensor/tensor';

/** A smoothed weight as `up` times `down` plus the rest, before any rotation. */
export interface Decomposed {
  rest: Tensor;
  up: Tensor;
  down: Tensor;
}

/** G = P exp(γ) L Lᵀ. The diagonal of L is stored as its logarithm. */
export interface RankMap {
  orthogonal: Tensor;
  gamma: Tensor;
  diagonal: Tensor;
  lower: Tensor;
}

export function mapOf({ orthogonal, gamma, diagonal, lower }: RankMap): Tensor {
  const rank = diagonal.shape.columns;
  const triangle = f.add(f.multiply(lower, belowDiagonal(rank)), f.multiply(identity(rank), f.exp(diagonal)));
  return f.matmul(orthogonal, f.multiply(f.linear(triangle, triangle), f.exp(gamma)));
}

/** The same weight, with its inputs rotated and a map between its factors. */
export function transformed({ rest, up, down }: Decomposed, map: Tensor, rotation?: Tensor): Decomposed {
  const turn = (x: Tensor): Tensor => (rotation ? f.blockMatmul(x, rotation) : x);
  return {
    rest: turn(rest),
    up: f.linear(up, f.inverse(map)),
    down: f.matmul(f.transpose(map), turn(down)),
  };
}

export type Round = (x: Tensor) => Tensor;

/** `x` is rotated already. If it `refits`, the main matrix takes up the errors of the factors, as a constant. */
export function twoBranches(
  x: Tensor,
  { rest, up, down }: Decomposed,
  roundWeights: Round,
  roundInputs: Round,
  refits = false,
): Tensor {
  const rounded = roundInputs(x);
  const roundedUp = roundWeights(up);
  const roundedDown = roundWeights(down);
  const main = refits ? f.add(rest, matmul(up, down).subtract(matmul(roundedUp, roundedDown))) : rest;
  const between = roundInputs(f.linear(rounded, roundedDown));
  return f.add(f.linear(between, roundedUp), f.linear(rounded, roundWeights(main)));
}
