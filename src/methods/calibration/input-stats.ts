/** What calibration learns about one input, which all the weights that read it share. */

import { type Basis, inputsToBasis } from '../../formats/basis';
import type { RunControl } from '../../model/stream';
import { badInput } from '../../protocol/errors';
import { diagonal } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { COLUMN, ROW, type Tensor } from '../../tensor/tensor';
import { type Method, type Moments, stagesOf } from '../stages';
import { Hessian } from './hessian';

const HELD_OUT_SHARE = 1 / 4;

/** Something of one sequence, as the model quantized so far has it, and as the original does. */
export interface ActivationPair {
  quantized: Tensor;
  original?: Tensor;
}

/** The stream that a projection's output is added to. */
export interface ResidualContext {
  states: readonly ActivationPair[];
  /** The output, by the original weights. */
  project: (input: Tensor) => Tensor;
  epsilon: number;
}

export interface Evidence extends Disposable {
  /** The least and the greatest input. */
  range: number[];
  peaks?: Tensor;
  importance?: Tensor;
  hessian?: Hessian;
  moments?: Moments;
  heldOut?: Moments;
}

/** With no sequence, as for an expert that no token chose, it holds nothing. */
export async function gatherEvidence(
  name: string,
  inputs: readonly ActivationPair[],
  basis: Basis,
  method: Method,
  pace: RunControl,
  junction?: ResidualContext,
): Promise<Evidence> {
  const { target } = method;
  const wantsHessian = stagesOf(method).some(({ needs }) => needs === 'hessian');
  const firstHeld = target?.holdsOut ? inputs.length - Math.floor(HELD_OUT_SHARE * inputs.length) : Infinity;
  using sums = new Sums();
  let [tokens, least, most] = [0, 0, 0];

  const add = (
    { quantized, original }: ActivationPair,
    state: ActivationPair | undefined,
    part: string,
  ): void => {
    const weightOf = (input?: Tensor, stream?: Tensor): Tensor | undefined =>
      target?.normalizes && junction && input && stream
        ? rms(stream.add(junction.project(input)), junction.epsilon)
        : undefined;
    const [own, theirs] = [weightOf(quantized, state?.quantized), weightOf(original, state?.original)];
    const turned = inputsToBasis(quantized, basis);
    [tokens, least, most] = [
      tokens + turned.shape.rows,
      Math.min(least, turned.reduce('min')),
      Math.max(most, turned.reduce('max')),
    ];
    if (method.scales.weighsPeaks) sums.add('peaks', turned.pool(COLUMN, 'extreme').abs(), 'max');
    const x = own ? turned.divide(own) : turned;
    if (wantsHessian) sums.addGram(`hessian ${part}`, x);
    else sums.add('squares', x.pool(COLUMN, 'norm').map('square'));
    if (!target || !original) return;
    const drift = inputsToBasis(original, basis)
      .divide(theirs ?? 1)
      .subtract(x);
    sums.addMatmul(`drift ${part}`, drift, x);
    if (target.followsResidual && state?.original)
      sums.addMatmul(
        `residual ${part}`,
        state.original.divide(theirs ?? 1).subtract(state.quantized.divide(own ?? 1)),
        x,
      );
  };
  for (const [index, pair] of inputs.entries()) {
    await pause(pace.signal);
    scoped(() => add(pair, junction?.states[index], index < firstHeld ? 'fitted' : 'held'));
  }

  return owning(
    scoped(() => {
      const mean = (key: string, parts: string[]): Tensor | undefined => {
        const [first, second] = parts.map((part) => sums.get(`${key} ${part}`));
        return first?.add(second ?? 0).divide(tokens);
      };
      const momentsOf = (
        parts: string[],
        hessian = mean('hessian', parts),
        drift = mean('drift', parts),
      ): Moments | undefined => hessian && drift && { hessian, drift, residual: mean('residual', parts) };
      const matrix = mean('hessian', ['fitted', 'held']);
      const importance = matrix ? diagonal(matrix).transpose() : sums.get('squares')?.divide(tokens);
      if (!Number.isFinite(importance?.reduce('extreme') ?? 0)) {
        throw badInput(
          `The Hessian of ${name} is NaN or Inf: its inputs are not finite, or their squares overflow F32. "quantlens check" finds weights that are not finite.`,
        );
      }
      return {
        range: [least, most],
        importance,
        peaks: sums.get('peaks')?.share(),
        hessian: matrix && new Hessian(matrix),
        moments: momentsOf(['fitted', 'held'], matrix),
        heldOut: momentsOf(['held']),
      };
    }),
  );
}

export const rms = (x: Tensor, epsilon: number): Tensor =>
  x.pool(ROW, 'norm').map('square').divide(x.shape.columns).add(epsilon).map('sqrt');
