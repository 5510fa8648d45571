/** What rounding needs to know of one input site, which all the weights that read it share. */

import { InputStats } from '../../analysis/input-stats';
import { type Basis, inputsToBasis } from '../../formats/basis';
import type { RunControl } from '../../model/stream';
import { badInput } from '../../protocol/errors';
import { diagonal } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { ROW, type Tensor } from '../../tensor/tensor';
import type { KnownInput } from '../driver';
import { type Method, type Moments, needsHessian } from '../stages';
import { Hessian } from './hessian';

const HELD_OUT_SHARE = 1 / 4;

/** An activation of one sequence, as the model quantized so far has it, and as the original does. */
export interface ActivationPair {
  quantized: Tensor;
  original?: Tensor;
}

/** The residual stream that a projection's output is added to. */
export interface ResidualContext {
  states: readonly ActivationPair[];
  /** The output, by the original weights. */
  project: (input: Tensor) => Tensor;
  epsilon: number;
}

export interface RoundingStats extends KnownInput, Disposable {
  /** The least and the greatest input. */
  range: number[];
}

/** With no sequence, as for an expert that no token chose, it holds nothing. */
export async function gatherRoundingStats(
  name: string,
  inputs: readonly ActivationPair[],
  basis: Basis,
  method: Method,
  { signal }: RunControl,
  residual?: ResidualContext,
): Promise<RoundingStats> {
  const { target } = method;
  const hessian = needsHessian(method);
  const firstHeld = target?.holdsOut ? inputs.length - Math.floor(HELD_OUT_SHARE * inputs.length) : Infinity;
  using all = new InputStats({
    range: true,
    sample: true,
    absMax: method.scales.weighsPeaks,
    meanSquare: !hessian,
  });
  using fitted = new InputStats({ hessian });
  using held = new InputStats({ hessian });

  /** For each token, what the next norm will divide it by. */
  const nextRms = (input?: Tensor, stream?: Tensor): Tensor | undefined =>
    target?.normalizes && residual && input && stream
      ? rms(stream.add(residual.project(input)), residual.epsilon)
      : undefined;

  function add(
    { quantized, original }: ActivationPair,
    state: ActivationPair | undefined,
    part: InputStats,
  ): void {
    const ownRms = nextRms(quantized, state?.quantized);
    const originalRms = nextRms(original, state?.original);
    const inBasis = inputsToBasis(quantized, basis);
    const x = ownRms ? inBasis.divide(ownRms) : inBasis;
    all.add(inBasis);
    part.add(x);
    if (!target || !original) return;
    part.addCross(
      'drift',
      inputsToBasis(original, basis)
        .divide(originalRms ?? 1)
        .subtract(x),
      x,
    );
    if (!target.followsResidual || !state?.original) return;
    const streamError = state.original.divide(originalRms ?? 1).subtract(state.quantized.divide(ownRms ?? 1));
    part.addCross('residual', streamError, x);
  }

  for (const [index, pair] of inputs.entries()) {
    await pause(signal);
    scoped(() => add(pair, residual?.states[index], index < firstHeld ? fitted : held));
  }
  if (all.tokens === 0) return owning({ range: all.range });

  /** Over all the tokens, so that the parts add up to the whole. */
  const mean = (total: string, parts: InputStats[]): Tensor | undefined => {
    const [first, second] = parts.map((part) => part.total(total));
    return first?.add(second ?? 0).divide(all.tokens);
  };
  const momentsOf = (parts: InputStats[], matrix = mean('hessian', parts)): Moments | undefined => {
    const drift = mean('drift', parts);
    return matrix && drift && { hessian: matrix, drift, residual: mean('residual', parts) };
  };
  return owning(
    scoped(() => {
      const matrix = mean('hessian', [fitted, held]);
      const importance = matrix ? diagonal(matrix).transpose() : all.meanSquare();
      if (!Number.isFinite(importance.reduce('extreme'))) {
        throw badInput(
          `The Hessian of ${name} is NaN or Inf: its inputs are not finite, or their squares overflow F32. "quantlens check" finds weights that are not finite.`,
        );
      }
      return {
        range: all.range,
        sample: all.sample(),
        importance,
        peaks: method.scales.weighsPeaks ? all.absMax() : undefined,
        hessian: matrix && new Hessian(matrix),
        moments: momentsOf([fitted, held], matrix),
        heldOut: momentsOf([held]),
      };
    }),
  );
}

export const rms = (x: Tensor, epsilon: number): Tensor =>
  x.pool(ROW, 'norm').map('square').divide(x.shape.columns).add(epsilon).map('sqrt');
