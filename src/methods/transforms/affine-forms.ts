/** An invertible matrix as factors that can be trained, from "LATMiX: Learnable Affine Transformations for Microscaling Quantization of LLMs". */

import { rotationMatrix } from '../../formats/basis';
import { bellNoise, diagonal, matmul, OVER_ROWS } from '../../tensor/algebra';
import {
  belowDiagonal,
  blockDiagonal,
  identity,
  orthonormalize,
  outsideBlocks,
  pivotedLu,
  randomOrthogonal,
} from '../../tensor/decompositions';
import * as f from '../../tensor/differentiable';
import { Tensor } from '../../tensor/tensor';

/** On how far the logarithm of each pivot has moved. */
const DIAGONAL_PENALTY = 1e-3;

export const FORMS = ['lu', 'qr'] as const;

/** A = left × first × (upper + diag(signs × exp(logs))), where `first` is unit lower triangular, or a rotation. */
export interface Factored {
  form: (typeof FORMS)[number];
  fixed: { left: Tensor; signs: Tensor; logs: Tensor };
  learned: Record<'first' | 'upper' | 'logs' | 'shift', Tensor>;
}

/** Blocks that flip the signs of their inputs and mix them, as x Aᵀ, and a little noise between the blocks. Call these within a scope. */
export function startingMatrix(
  form: Factored['form'],
  size: number,
  block: number,
  noise: number,
  seed: number,
): Tensor {
  const mixing = (index: number): Tensor =>
    form === 'lu'
      ? rotationMatrix({ kind: 'hadamard', size: block, seed: seed + index }).transpose()
      : randomOrthogonal(block, seed + 4 * index);
  const blocks = Array.from({ length: size / block }, (_, index) => mixing(index));
  return blockDiagonal(blocks).add(
    bellNoise({ rows: size, columns: size }, ~seed >>> 0)
      .multiply(outsideBlocks(size, block))
      .multiply(noise),
  );
}

export function factorize(form: Factored['form'], matrix: Tensor): Factored {
  const byQr = (left: Tensor): ReturnType<typeof pivotedLu> => ({
    permutation: left,
    lower: Tensor.zeros(matrix.shape),
    upper: matmul(left, matrix, OVER_ROWS),
  });
  const {
    permutation: left,
    lower: first,
    upper,
  } = form === 'lu' ? pivotedLu(matrix) : byQr(orthonormalize(matrix));
  const pivots = diagonal(upper).transpose();
  const logs = pivots.abs().map('log');
  return {
    form,
    fixed: { left, signs: pivots.divide(pivots.abs()), logs: logs.share() },
    learned: { first, upper, logs, shift: Tensor.zeros(logs.shape) },
  };
}

/** It can be differentiated. */
export function matrixOf({ form, fixed, learned }: Factored): Tensor {
  const size = learned.logs.shape.columns;
  const [unit, below] = [identity(size), belowDiagonal(size)];
  const first =
    form === 'lu'
      ? f.add(unit, f.multiply(learned.first, below))
      : f.matrixExponential(f.scale(f.subtract(learned.first, f.transpose(learned.first)), 0.5));
  const triangle = f.add(
    f.multiply(learned.upper, below.transpose()),
    f.multiply(unit, f.multiply(f.exp(learned.logs), fixed.signs)),
  );
  return f.matmul(f.matmul(fixed.left, first), triangle);
}

/** Keeps the volume, and the pivots near where they began. */
export function penaltyOf({ fixed, learned }: Factored, volume: number): Tensor {
  const [logDeterminant, moved] = [f.sum(learned.logs), f.subtract(learned.logs, fixed.logs)];
  return f.add(
    f.scale(f.multiply(logDeterminant, logDeterminant), volume),
    f.scale(f.sum(f.multiply(moved, moved)), DIAGONAL_PENALTY),
  );
}
