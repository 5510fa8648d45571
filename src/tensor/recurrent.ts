/** The operations of recurrent mixers, each with its derivative. Call them within a scope. */

import { addon, type DeltaHeads, type Direction } from './addon';
import { scale } from './differentiable';
import { scoped } from './scope';
import { record, recordJointly } from './tape';
import { COLUMN, Tensor } from './tensor';

/** One sequence: a row per token, with heads side by side. */
export interface DeltaInputs {
  /** [tokens, keyHeads * keyDim], L2-normed and scaled. */
  q: Tensor;
  /** [tokens, keyHeads * keyDim], L2-normed. */
  k: Tensor;
  /** [tokens, valueHeads * valueDim] */
  v: Tensor;
  /** [tokens, valueHeads], at most zero. */
  logDecay: Tensor;
  /** [tokens, valueHeads] */
  beta: Tensor;
}

/**
 * Gated DeltaNet's recurrence. Each value head has a state S of [keyDim, valueDim], zero at first:
 *
 *     S *= exp(logDecay);  S += k (beta (v - Sᵀ k))ᵀ;  output = Sᵀ q
 *
 * Neighbouring value heads share a key head. The result has the shape of `v`. A caller that kept the
 * result of an earlier run may pass it as `known`.
 */
export function gatedDeltaRule(inputs: DeltaInputs, heads: DeltaHeads, known?: Tensor): Tensor {
  const { q, k, v, logDecay, beta } = inputs;
  const operands = [q, k, v, logDecay, beta];
  const handles = operands.map((operand) => operand.handle);
  const output = known?.share() ?? v.derive(addon().gatedDeltaRule(handles, heads));
  return recordJointly(output, operands, (g, give) => {
    const [byQ, byK, byV, byLogDecay, byBeta] = addon().gatedDeltaRuleBackward(handles, heads, g.handle);
    give(q, q.derive(byQ));
    give(k, k.derive(byK));
    give(v, v.derive(byV));
    give(logDecay, logDecay.derive(byLogDecay));
    give(beta, beta.derive(byBeta));
  });
}

/** So small that what the delta rule would erase is below the rounding of F32. A power of two scales exactly. */
const VANISHING_BETA = 2 ** -40;

/**
 * Mamba-2's recurrence, which writes without erasing: S *= exp(logDecay);  S += k vᵀ;  output = Sᵀ q. It is the delta
 * rule in the limit of a small beta and large values, and these are its inputs as such.
 */
export function withoutErasing(inputs: Omit<DeltaInputs, 'beta'>): DeltaInputs {
  const beta = Tensor.zeros(inputs.logDecay.shape).add(VANISHING_BETA);
  return { ...inputs, v: scale(inputs.v, 1 / VANISHING_BETA), beta };
}

/**
 * Depthwise convolution of `x`, [tokens, channels], with `weight`, [channels, taps]. The last tap
 * weighs a token itself, and the tokens before the first are zero.
 */
export function causalConv1d(x: Tensor, weight: Tensor): Tensor {
  const convolve = (rows: Tensor, direction: Direction): Tensor =>
    scoped(() => rows.derive(addon().convolve(rows.handle, weight.transpose().handle, direction)));
  return record(
    convolve(x, 'forward'),
    [x, (g) => convolve(g, 'backward')],
    [weight, (g) => tapGradients(x, g, weight.shape.columns)],
  );
}

/** [channels, taps]: for each tap, the sum over tokens of the gradient times the input that it weighed. */
function tapGradients(x: Tensor, gradient: Tensor, taps: number): Tensor {
  const { rows: tokens, columns: channels } = x.shape;
  const byTap = Tensor.zeros({ rows: taps, columns: channels }, x.device);
  for (let distance = 0; distance < Math.min(taps, tokens); distance++) {
    scoped(() => {
      const earlier = x.sliceRows({ start: 0, end: tokens - distance });
      const later = gradient.sliceRows({ start: distance, end: tokens });
      byTap.paste(earlier.multiply(later).pool(COLUMN, 'sum'), { row: taps - 1 - distance, column: 0 });
    });
  }
  return byTap.transpose();
}
