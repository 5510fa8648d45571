/** What rounding needs to know of one input site, which all the weights that read it share. */

import { sum } from 'd3-array';

import { InputStats } from '../../analysis/input-stats';
import { type Basis, inputsToBasis } from '../../formats/basis';
import { badInput } from '../../protocol/errors';
import type { Span } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import { diagonal, matmul, OVER_COLUMNS, stackRows } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { withPrecision } from '../../tensor/precision';
import { owning, scoped } from '../../tensor/scope';
import { ROW, type Tensor } from '../../tensor/tensor';
import type { KnownInput } from '../driver';
import { type ErrorTerm, type Method, needsHessian, type OutputErrors } from '../stages';
import { ErrorMoments, termOfRows, termThrough } from './error-moments';
import { Hessian } from './hessian';

const HELD_OUT_SHARE = 1 / 4;
/** Enough to choose two numbers by. */
export const MOST_HELD_OUT_TOKENS = 1024;

/** Gate and up together stay under this. */
const MOST_ROWS_OVER_WIDTH = 16;

/** The names of the errors that are no one reader's. */
const AT_INPUT = ' input';
const OF_STREAM = ' stream';

/** An activation of one sequence, as the model quantized so far has it, and as the original does. */
export interface ActivationPair {
  quantized: Tensor;
  original?: Tensor;
}

/** For a projection whose output is added to the residual stream. */
export interface ResidualContext {
  states: readonly ActivationPair[];
  /** By the original weights, on both sides. */
  outputs: readonly ActivationPair[];
  /** Of the outputs, as they are added. */
  scale: number;
  epsilon: number;
}

export interface SiteInputs {
  /** By name, as the model has them. */
  readers: ReadonlyMap<string, Tensor>;
  inputs: readonly ActivationPair[];
  basis: Basis;
  residual?: ResidualContext;
}

export interface RoundingStats extends Omit<KnownInput, 'errorsOf'>, Disposable {
  /** The least and the greatest input. */
  range: number[];
  errors: ReadonlyMap<string, ErrorTerm>;
}

/**
 * The input's drift D matters only as D Wᵀ. Gathering that for each reader takes two products over the tokens, and
 * gathering Dᵀ Xq takes one, and one more for each reader. This picks the way of fewer multiplications, unless the
 * first would hold another matrix as large as a head.
 */
export function driftWork(tokens: number, rows: number, width: number): { isAtInput: boolean; work: number } {
  const atOutput = 2 * tokens * rows * width;
  const atInput = (tokens + rows) * width ** 2;
  const isAtInput = atInput < atOutput || rows > MOST_ROWS_OVER_WIDTH * width;
  return { isAtInput, work: isAtInput ? atInput : atOutput };
}

export async function gatherRoundingStats(
  site: SiteInputs,
  method: Method,
  announce: (share: number) => void,
  signal?: AbortSignal,
): Promise<RoundingStats> {
  const { readers, inputs, basis, residual } = site;
  const { target } = method;
  const [name = ''] = readers.keys();
  const tokens = sum(inputs, ({ quantized }) => quantized.shape.rows);
  const firstHeld = target?.holdsOut ? firstHeldOut(inputs) : Infinity;
  const hasHessian = needsHessian(method);
  using plain = new InputStats({
    range: true,
    sample: true,
    absMax: method.scales.weighsPeaks,
    meanSquare: !hasHessian,
  });
  using weighed = new InputStats({ hessian: hasHessian });
  using moments = new ErrorMoments();
  using heldInputs = owning<Tensor[]>([]);

  /** Gives the inputs as they count. Dividing them by the root of the tokens makes means of the sums, with no copy of those. */
  function add(pair: ActivationPair, index: number): Tensor {
    const sizeOf = (side: keyof ActivationPair): Tensor | number => {
      const state = target?.normalizes && residual?.states[index]?.[side];
      const output = residual?.outputs[index]?.[side];
      const size = state && output && rms(state.add(output.multiply(residual.scale)), residual.epsilon);
      return size ? size.multiply(Math.sqrt(tokens)) : Math.sqrt(tokens);
    };
    const ownSize = sizeOf('quantized');
    const inBasis = inputsToBasis(pair.quantized, basis);
    const x = inBasis.divide(ownSize);
    plain.add(inBasis);
    weighed.add(x);
    if (!target) return x;

    const originalSize = sizeOf('original');
    const errorOf = ({ quantized, original }: ActivationPair): Tensor => {
      if (!original) throw new Error('A target needs the original activations.');
      return original.divide(originalSize).subtract(quantized.divide(ownSize));
    };
    for (const [own, errors] of errorsAt(site, index, tokens, errorOf, !!target.followsResidual)) {
      if (index < firstHeld) moments.add(own, errors, x);
      else moments.holdOut(own, errors);
    }
    return x;
  }

  for (const [index, pair] of inputs.entries()) {
    announce(pair.quantized.shape.rows / tokens);
    await pause(signal);
    const x = withPrecision('fast', () => scoped(() => add(pair, index)));
    if (index < firstHeld) x[Symbol.dispose]();
    else heldInputs.push(x);
  }

  const finish = (): Omit<RoundingStats, typeof Symbol.dispose> => {
    const held = heldInputs.length > 0 ? stackRows(heldInputs) : undefined;
    const matrix = weighed.total('hessian');
    const hessian = matrix && Hessian.of(matrix, { heldOut: held, tokens });
    const importance = hessian ? diagonal(hessian.matrix).transpose() : plain.meanSquare();
    if (!Number.isFinite(importance.reduce('extreme'))) {
      throw badInput(
        `The Hessian of ${name} is NaN or Inf: its inputs are not finite, or their squares overflow F32. "quantlens check" finds weights that are not finite.`,
      );
    }
    const factor =
      held && target?.holdsOut && hessian?.factorize({ name }, hessian.dampingFor(target.holdsOut));
    return {
      range: plain.range,
      sample: plain.sample(),
      importance,
      peaks: method.scales.weighsPeaks ? plain.absMax() : undefined,
      hessian,
      errors: moments.finish(held, factor && hessian?.heldOutPredictor(factor)),
    };
  };
  return owning(withPrecision('fast', () => scoped(finish)));
}

/** The last sequences are held out, and at least one if there are enough. */
function firstHeldOut(inputs: readonly ActivationPair[]): number {
  const earliest = inputs.length - Math.floor(HELD_OUT_SHARE * inputs.length);
  const tokensFrom = (first: number): number =>
    sum(inputs.slice(first), ({ quantized }) => quantized.shape.rows);
  let first = earliest;
  while (first < inputs.length - 1 && tokensFrom(first) > MOST_HELD_OUT_TOKENS) first++;
  return first;
}

/** The errors of one sequence, by name. Call it within a scope. */
function errorsAt(
  { readers, inputs, basis, residual }: SiteInputs,
  index: number,
  tokens: number,
  errorOf: (pair: ActivationPair) => Tensor,
  followsResidual: boolean,
): [string, Tensor][] {
  if (residual) {
    const [name = ''] = readers.keys();
    const drift: [string, Tensor] = [name, errorOf(itemAt(residual.outputs, index))];
    return followsResidual
      ? [drift, [OF_STREAM, errorOf(itemAt(residual.states, index)).divide(residual.scale)]]
      : [drift];
  }
  const drift = errorOf(itemAt(inputs, index));
  const rows = sum(readers.values(), ({ shape }) => shape.rows);
  if (driftWork(tokens, rows, drift.shape.columns).isAtInput)
    return [[AT_INPUT, inputsToBasis(drift, basis)]];
  return Array.from(readers, ([name, weights]) => [name, matmul(drift, weights, OVER_COLUMNS)]);
}

/** For some rows of one reader. `weights` is those rows, in their basis. Call it within a scope. */
export function outputErrors(
  { errors }: RoundingStats,
  name: string,
  rows: Span,
  weights: Tensor,
): OutputErrors | undefined {
  const atInput = errors.get(AT_INPUT);
  if (atInput) return { drift: withPrecision('fast', () => termThrough(atInput, weights)) };
  const drift = errors.get(name);
  const residual = errors.get(OF_STREAM);
  return drift && { drift: termOfRows(drift, rows), residual: residual && termOfRows(residual, rows) };
}

export const rms = (x: Tensor, epsilon: number): Tensor =>
  x.pool(ROW, 'norm').map('square').divide(x.shape.columns).add(epsilon).map('sqrt');
