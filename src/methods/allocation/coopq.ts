/** From "CoopQ: Cooperative Game Inspired Layerwise Mixed Precision Quantization for LLMs". */

import { shuffler } from 'd3-array';
import { randomLcg } from 'd3-random';

import { atWidth } from '../../formats/names';
import type { Network } from '../../model/stream';
import { declare, option } from '../stages';
import {
  type AllocationTarget,
  type Allocator,
  type Score,
  type ScoringContext,
  sequencesOption,
  sum,
} from './allocator';
import { BASELINES } from './baselines';
import { onFirst, roundedNetwork } from './effects';
import { type Programme, solveProgramme } from './quadratic';
import { coalitionLosses, coalitionsOf, marginals, shapleyMoments } from './shapley';

/** Every weight of a layer has the layer's. */
interface LayerScore extends Score {
  value: number;
  covariances: number[];
}

/** The paper's objective, with the covariances off the diagonal shrunk by `alpha`. */
export function objectiveOf(
  values: readonly number[],
  covariance: readonly (readonly number[])[],
  alpha: number,
): Pick<Programme, 'linear' | 'couplings'> {
  const couplings = covariance.map((row, i) =>
    row.map((value, j) => (i === j ? value : (1 - alpha) * value)),
  );
  return {
    couplings,
    linear: values.map((value, i) => value - sum(couplings[i]?.filter((_, j) => j !== i) ?? [])),
  };
}

async function sampleShapley(
  context: ScoringContext,
  count: number,
  seed: number,
): Promise<ReturnType<typeof shapleyMoments>> {
  const random = randomLcg(seed);
  const orders = Array.from({ length: count }, () =>
    shuffler(random)([...context.network.architecture.layers.keys()]),
  );
  const at = (place: number): Network => roundedNetwork(context, ({ menu }) => menu[place]);
  const losses = await coalitionLosses([at(1), at(0)], context.sequences, orders.flatMap(coalitionsOf), {
    signal: context.signal,
    advance: context.advance,
  });
  return shapleyMoments(marginals(orders, (coalition) => losses.get(coalition) ?? NaN));
}

export const coopq = declare(
  'coopq',
  'One of two formats for each layer, by Shapley values and their covariance, or by a simpler score.',
  {
    score: option.choice(
      ['shapley', 'zd', 'lim', 'llm-mq', 'activation'],
      "The paper's own, or one of its baselines",
    ),
    orders: option.count(6, 1, 1e4, 'How many random orders the layers are lowered in'),
    alpha: option.number(0.5, 0, 1, 'How much of the coupling between layers to ignore'),
    sequences: sequencesOption(1),
    seed: option.count(0, 0, 2 ** 32 - 1, 'For the orders'),
  },
  ({ score, orders, alpha, sequences, seed }): Allocator<LayerScore> => ({
    cost: { sequences: sequences * (score === 'shapley' ? 25 * orders : 4) },
    basis: [score, orders, sequences, seed],
    ignores: () => [
      score !== 'shapley' && {
        options: ['orders', 'alpha', 'seed'],
        reason: `the score ${score} samples no orders`,
      },
      score === 'zd' && { options: ['sequences'], reason: 'the score zd runs no text' },
    ],
    takes: 2,
    menu: (format, width) => [atWidth(format, width - 1), format],
    async score(given) {
      const context = onFirst(given, sequences);
      const { values, covariance = [] } =
        score === 'shapley'
          ? await sampleShapley(context, orders, seed)
          : { values: await BASELINES[score](context) };
      const scoreOf = (depth = 0): LayerScore => ({
        along: 'rows',
        saliency: [Math.max(0, values[depth] ?? 0)],
        value: values[depth] ?? 0,
        covariances: covariance[depth] ?? [],
      });
      return Object.fromEntries(context.targets.map(({ name, layer }) => [name, scoreOf(layer)]));
    },
    solve(scores, problem) {
      const { targets } = problem;
      const layers = Array.from(
        { length: 1 + Math.max(-1, ...targets.map(({ layer = 0 }) => layer)) },
        (_, depth) => targets.filter(({ layer }) => layer === depth),
      );
      const priceAt = (own: readonly AllocationTarget[], place: number): number =>
        sum(own.map((target) => problem.price(target, target.menu[place] ?? target.format)));
      const known = layers.map((own) => own.map(({ name }) => scores[name]).find(Boolean));
      const lowered = solveProgramme({
        ...objectiveOf(
          known.map((own) => own?.value ?? 1),
          known.map((own) => own?.covariances.slice(0, layers.length) ?? []),
          alpha,
        ),
        savings: layers.map((own) => priceAt(own, 1) - priceAt(own, 0)),
        needed: priceAt(targets, 1) - (problem.budget ?? (priceAt(targets, 0) + priceAt(targets, 1)) / 2),
      });
      return targets.map(({ menu, layer = 0, format }) => menu[lowered[layer] ? 0 : 1] ?? format);
    },
  }),
);
