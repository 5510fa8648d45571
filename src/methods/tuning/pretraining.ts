/** Trains a small model from nothing, to predict the next token. All of it stays in memory. */

import { followingTokens } from '../../analysis/loss';
import { allModules, type Architecture, layerModules } from '../../model/architecture';
import { Decoder } from '../../model/forward';
import { isProjection } from '../../model/modules';
import type { Sequence } from '../../model/stream';
import { inBlocks } from '../../protocol/geometry';
import { bellNoise, ones } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import { owning, scoped } from '../../tensor/scope';
import type { Sums } from '../../tensor/sums';
import { differentiateAll } from '../../tensor/tape';
import { ELEMENT, Tensor } from '../../tensor/tensor';
import { tileFor } from '../allocation/tiles';
import type { Job } from '../savepoints';
import { addGradients, descend, type TrainConfig, type Variables } from './descent';
import { drawNoises, penaltyOn, type Widths, widthsFrom, withNoise } from './noise';
import { adamW, cosine, linear, type Optimizer } from './optimizers';

const INITIAL_SPREAD = 0.02;
const WEIGHT_DECAY = 0.1;
const LARGEST_GRADIENT_NORM = 1;
const WARM_UP_SHARE = 0.05;
const FINAL_RATE_SHARE = 0.1;

export interface Pretraining {
  steps: number;
  batch: number;
  length: number;
  learningRate: number;
  seed: number;
  /** Given this, the linear layers learn a width for each tile. */
  widths?: Widths;
}

function initialize(architecture: Architecture, seed: number): Map<string, Tensor> & Disposable {
  const entries = allModules(architecture).map((module, index): [string, Tensor] => [
    module.weight,
    scoped(() => {
      if (module.kind === 'norm') return Tensor.zeros(module.shape).add(1 - module.gainOffset);
      return bellNoise(module.shape, Math.imul(seed, 0x9e3779b1) + 4 * index).multiply(INITIAL_SPREAD);
    }),
  ]);
  return owning(new Map(entries));
}

export interface Pretrained extends Disposable {
  parameters: Map<string, Tensor>;
  widths: Map<string, Tensor>;
}

/** The variable of a weight's widths. */
const sharesOf = (weight: string): string => `${weight} widths`;

export async function pretrain(
  architecture: Architecture,
  tokens: Sequence,
  options: Pretraining,
  job: Job,
): Promise<Pretrained> {
  const { steps, batch, length, seed, widths } = options;
  using start = initialize(architecture, seed);
  const names = [...start.keys()];
  const noisy = architecture.layers
    .flatMap(layerModules)
    .flatMap((module) => (widths && isProjection(module) ? module.weight : []));
  for (const name of noisy) {
    const { shape = ELEMENT } = start.get(name) ?? {};
    start.set(sharesOf(name), ones(inBlocks(shape, { rows: tileFor(shape), columns: tileFor(shape) })));
  }
  const widthsIn = (variables: Variables): Map<string, Tensor> =>
    new Map(
      noisy.flatMap((name) =>
        [variables.get(sharesOf(name)) ?? []]
          .flat()
          .flatMap((shares) => (widths ? [[name, widthsFrom(shares, widths)] as const] : [])),
      ),
    );

  const lossAndGradients: TrainConfig['lossAndGradients'] = (variables, step, gradients) => {
    const drawn = ~(Math.imul(seed, 0x85ebca6b) + step) >>> 0;
    const draws = scoped(() => Tensor.uniform({ rows: 1, columns: batch }, drawn).toArray());
    const shaken = (own: Map<string, Tensor>): [string, Tensor][] =>
      [...own].flatMap(([name, bits], layer): [string, Tensor][] => {
        const weights = variables.get(name);
        return weights
          ? [
              [
                name,
                withNoise(
                  weights,
                  bits,
                  drawNoises(weights.shape, (Math.imul(drawn, 0x9e3779b1) + layer) >>> 0),
                ),
              ],
            ]
          : [];
      });
    let loss = 0;
    for (const first of draws.map((draw) => Math.floor(draw * (tokens.length - length)))) {
      const forward = (): Tensor[] => {
        const own = widthsIn(variables);
        const decoder = new Decoder(architecture, new Map([...variables, ...shaken(own)]));
        const entropy = crossEntropy(architecture, decoder, tokens.subarray(first, first + length + 1));
        loss += entropy.reduce('sum') / batch;
        return [entropy, ...[...own.values()].flatMap((bits) => (widths ? penaltyOn(bits, widths) : []))];
      };
      scoped(() =>
        addGradients(
          gradients,
          variables,
          differentiateAll([...variables.values()], forward, (results) =>
            results.map(() => Tensor.of([1 / batch])),
          ),
        ),
      );
    }
    clip(gradients);
    return loss;
  };
  const optimizer: Optimizer = (move) =>
    adamW(move.value.shape.rows > 1 || !names.includes(move.name) ? WEIGHT_DECAY : 0)(move);
  const config = {
    title: TRAINING,
    unit: 'Cross-entropy (nats)',
    steps,
    rate: options.learningRate,
    optimizer,
    lossAndGradients,
    work: 1,
  };
  // Widths are learned on their paper's schedule.
  const schedule = (widths ? linear : cosine)(WARM_UP_SHARE, FINAL_RATE_SHARE);
  using learned = await descend(start, { ...config, schedule }, job);
  const parameters = new Map(
    [...learned].flatMap(([name, value]) => (names.includes(name) ? [[name, value.share()]] : [])),
  );
  return owning({
    parameters,
    widths: scoped(() => new Map(Array.from(widthsIn(learned), ([name, bits]) => [name, bits.share()]))),
  });
}

export const TRAINING = 'Training';

/** The mean, over each token but the first. */
function crossEntropy({ layers }: Architecture, decoder: Decoder, ids: Sequence): Tensor {
  const states = layers.reduce((x, layer) => decoder.layer(layer, x), decoder.embed(ids.subarray(0, -1)));
  const labels = followingTokens(ids, { start: 0, end: ids.length - 1 });
  return f.scale(f.sum(f.pick(f.logSoftmax(decoder.logits(states)), labels)), -1 / (ids.length - 1));
}

function clip(gradients: Sums): void {
  const norm = Math.hypot(...gradients.keys().map((name) => gradients.get(name)?.reduce('norm') ?? 0));
  for (const name of norm > LARGEST_GRADIENT_NORM ? gradients.keys() : []) {
    using gradient = gradients.take(name);
    if (gradient) scoped(() => gradients.add(name, gradient.multiply(LARGEST_GRADIENT_NORM / norm)));
  }
}
