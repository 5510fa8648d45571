/** Trains a small model from nothing, to predict the next token. All of it stays in memory. */

import { followingTokens } from '../../analysis/loss';
import type { Architecture } from '../../model/architecture';
import { Decoder } from '../../model/forward';
import { allModules, weightOf } from '../../model/stages';
import type { Sequence } from '../../model/stream';
import { badInput } from '../../protocol/errors';
import { bellNoise } from '../../tensor/algebra';
import { logSoftmax, pick } from '../../tensor/differentiable';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { differentiate } from '../../tensor/tape';
import { Tensor } from '../../tensor/tensor';
import { AdamW } from './adamw';

const INITIAL_SPREAD = 0.02;
const WEIGHT_DECAY = 0.1;
const LARGEST_GRADIENT_NORM = 1;
const WARM_UP_SHARE = 0.05;
const FINAL_RATE_SHARE = 0.1;

export interface Schedule {
  steps: number;
  batch: number;
  length: number;
  learningRate: number;
  seed: number;
}

export type Parameters = Map<string, Tensor> & Disposable;

export function initialize(architecture: Architecture, seed: number): Parameters {
  const entries = allModules(architecture).map(({ name, kind, shape }, index): [string, Tensor] => [
    weightOf(name),
    scoped(() => {
      if (kind === 'norm') return Tensor.zeros(shape).add(1 - architecture.norm.gainOffset);
      return bellNoise(shape, Math.imul(seed, 0x9e3779b1) + 4 * index).multiply(INITIAL_SPREAD);
    }),
  ]);
  return owning(new Map(entries));
}

/** Replaces the parameters step by step, and gives each step's loss. */
export async function* pretrain(
  architecture: Architecture,
  parameters: Parameters,
  tokens: Sequence,
  schedule: Schedule,
  signal?: AbortSignal,
): AsyncGenerator<number> {
  const { steps, batch, length, seed } = schedule;
  using optimizer = new AdamW();
  for (let step = 0; step < steps; step++) {
    await pause(signal);
    using gradients = new Sums();
    const draws = scoped(() =>
      Tensor.uniform({ rows: 1, columns: batch }, ~(Math.imul(seed, 0x85ebca6b) + step) >>> 0).toArray(),
    );
    const windows = Array.from(draws, (draw) => Math.floor(draw * (tokens.length - length))).map((start) =>
      tokens.subarray(start, start + length + 1),
    );
    const loss =
      windows.reduce((sum, ids) => sum + addGradients(architecture, parameters, ids, gradients), 0) /
      (batch * length);
    if (!Number.isFinite(loss))
      throw badInput(`Training diverged at step ${step + 1}. Lower --learning-rate.`);

    const norm =
      Math.hypot(...gradients.keys().map((name) => gradients.get(name)?.reduce('norm') ?? 0)) /
      (batch * length);
    const shrink = Math.min(1, LARGEST_GRADIENT_NORM / norm) / (batch * length);
    for (const [name, sum] of gradients.drain()) {
      using value = parameters.get(name);
      using gradient = sum.multiply(shrink);
      if (value)
        parameters.set(
          name,
          optimizer.step(
            name,
            value,
            gradient,
            rateAt(step, schedule),
            value.shape.rows > 1 ? WEIGHT_DECAY : 0,
          ),
        );
    }
    yield loss;
  }
}

/** Gives the summed loss of predicting each token but the first. */
function addGradients(architecture: Architecture, parameters: Parameters, ids: Sequence, sums: Sums): number {
  const decoder = new Decoder(architecture, parameters);
  let loss = NaN;
  const logLikelihoods = (): Tensor => {
    const states = architecture.layers.reduce(
      (x, layer) => decoder.layer(layer, x),
      decoder.embed(ids.subarray(0, -1)),
    );
    return pick(logSoftmax(decoder.logits(states)), followingTokens(ids, { start: 0, end: ids.length - 1 }));
  };
  const negated = (result: Tensor): Tensor => {
    loss = -result.reduce('sum');
    return Tensor.zeros(result.shape).subtract(1);
  };
  using gradients = owning(differentiate([...parameters.values()], logLikelihoods, negated));
  [...parameters.keys()].forEach((name, index) => gradients[index] && sums.add(name, gradients[index]));
  return loss;
}

/** A linear warm-up, then half a cosine. */
function rateAt(step: number, { steps, learningRate }: Schedule): number {
  const cosine = (1 + Math.cos((Math.PI * step) / steps)) / 2;
  return (
    learningRate *
    Math.min(1, (step + 1) / (WARM_UP_SHARE * steps)) *
    (FINAL_RATE_SHARE + (1 - FINAL_RATE_SHARE) * cosine)
  );
}
