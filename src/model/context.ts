/**
 * The few operations in which a token's place matters, or it meets the tokens before it. All else that a mixer does
 * takes each row apart. So the same mixer runs a whole sequence, or the next token of several that have a cache.
 */

import type { DeltaHeads } from '../tensor/addon';
import { indices } from '../tensor/algebra';
import { attend, type Attention } from '../tensor/differentiable';
import { causalConv1d, type DeltaInputs, gatedDeltaRule } from '../tensor/recurrent';
import type { Tensor } from '../tensor/tensor';
import { type Rope, ropeAngles } from './rope';

/** A row per token, with heads side by side. Queries and keys are rotated already. */
export interface AttentionInputs {
  queries: Tensor;
  keys: Tensor;
  values: Tensor;
  /** One row, with a score for each head. */
  sinks?: Tensor;
}

/**
 * An `owner` is anything of the mixer's own, under which a cache keeps what it needs for the next token.
 * `known` is the result of an earlier run, if that was kept.
 */
export interface Context {
  /** The place of each row in its sequence. */
  positions(rows: number): Uint32Array;
  angles(rope: Rope, rows: number): Tensor;
  attend(owner: object, inputs: AttentionInputs, options: Attention, known?: Tensor): Tensor;
  /** `weight` is [channels, taps]. */
  convolve(owner: object, x: Tensor, weight: Tensor): Tensor;
  deltaRule(owner: object, inputs: DeltaInputs, heads: DeltaHeads, known?: Tensor): Tensor;
}

/** The rows are one sequence from its start, and nothing is kept. Only this context has gradients. */
export const WHOLE_SEQUENCE: Context = {
  positions: indices,
  angles: ropeAngles,
  attend: (_, { queries, keys, values, sinks }, options, known) =>
    attend(queries, keys, values, { ...options, sinks }, known),
  convolve: (_, x, weight) => causalConv1d(x, weight),
  deltaRule: (_, inputs, heads, known) => gatedDeltaRule(inputs, heads, known),
};
