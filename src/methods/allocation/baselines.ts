/** The simpler scores that CoopQ is judged against. Each gives a number for every layer: the higher, the more it needs its bits. */

import { embed, runLayer } from '../../model/stream';
import { area } from '../../protocol/geometry';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { ROW, type Tensor } from '../../tensor/tensor';
import { rtnValues } from '../pipeline';
import { type AllocationTarget, type ScoringContext, sum } from './allocator';

type Baseline = (context: ScoringContext) => Promise<number[]>;

/** Sums a figure of each weight over its layer. */
async function overWeights(
  { network, targets, signal }: ScoringContext,
  figure: (weights: Tensor, target: AllocationTarget) => Promise<number> | number,
): Promise<number[]> {
  const sums = network.architecture.layers.map(() => 0);
  for (const target of targets) {
    await pause(signal);
    using weights = await network.load(target.name);
    sums[target.layer ?? 0] = (sums[target.layer ?? 0] ?? 0) + (await figure(weights, target));
  }
  return sums;
}

/** Sums a figure of each layer's input and output over the sequences. */
async function overStates(
  context: ScoringContext,
  figure: (input: Tensor, output: Tensor) => number,
): Promise<number[]> {
  const { network, sequences, signal, advance } = context;
  using states = await embed(network, sequences, { signal });
  const sums: number[] = [];
  for (const layer of network.architecture.layers) {
    using inputs = owning(states.splice(0));
    states.push(...(await runLayer(network, layer, inputs, { signal, advance })));
    sums.push(sum(inputs.map((x, index) => scoped(() => figure(x, states[index] ?? x)))));
  }
  return sums;
}

export const BASELINES = {
  /** The share of its weights that lie over one deviation above their mean. */
  async zd(context) {
    const above = (weights: Tensor): number =>
      scoped(() => {
        const centred = weights.subtract(weights.reduce('sum') / area(weights.shape));
        return centred
          .min(centred.reduce('norm') / Math.sqrt(area(weights.shape)))
          .equals(centred)
          .equals(0)
          .reduce('sum');
      });
    const sizeOf = (depth: number): number =>
      sum(context.targets.filter(({ layer }) => layer === depth).map(({ shape }) => area(shape)));
    return (await overWeights(context, above)).map((count, depth) => count / (sizeOf(depth) || 1));
  },

  /** How far it turns its input. */
  lim: (context) =>
    overStates(
      context,
      (x, y) =>
        1 -
        x
          .multiply(y)
          .pool(ROW, 'sum')
          .divide(x.pool(ROW, 'norm'))
          .divide(y.pool(ROW, 'norm'))
          .finiteOr(1)
          .reduce('sum') /
          x.shape.rows,
    ),

  /** How much more the loss moves, to first order, with its narrow format than with its wide one. */
  async 'llm-mq'(context) {
    const gradientOf = await context.study('gradient');
    const [narrow = [], wide = []] = [await effectsAt(0), await effectsAt(1)];
    return narrow.map((effect, depth) => Math.abs(effect) - Math.abs(wide[depth] ?? 0));

    function effectsAt(place: number): Promise<number[]> {
      return overWeights(context, async (weights, { name, menu, format }) => {
        using gradient = await gradientOf(name);
        return scoped(() =>
          weights
            .subtract(rtnValues(weights, menu[place] ?? format))
            .multiply(gradient ?? 0)
            .reduce('sum'),
        );
      });
    }
  },

  /** The size of its output. */
  activation: async (context) => (await overStates(context, (_, y) => y.reduce('norm') ** 2)).map(Math.sqrt),
} satisfies Record<string, Baseline>;
