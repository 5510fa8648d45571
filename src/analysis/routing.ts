/** How many tokens the routers send to each expert. */

import type { Hooks } from '../model/forward';
import type { Network } from '../model/stream';

export interface LayerCounts {
  layer: number;
  /** By expert. */
  counts: number[];
}

export class RoutingCounter {
  /** By weight. */
  private readonly tokens = new Map<string, number>();

  constructor(private readonly network: Network) {}

  add(weights: string[], tokens: number): void {
    for (const weight of weights) this.tokens.set(weight, (this.tokens.get(weight) ?? 0) + tokens);
  }

  /** The same network, counting as it runs. `runs` is how often the pass takes each token through each layer. */
  watch(runs = 1): Network {
    const { hooks } = this.network;
    const input: Hooks['input'] = (weights, x, tokens) => {
      if (tokens) this.add(weights, tokens.length / runs);
      return hooks?.input?.(weights, x, tokens) ?? x;
    };
    return { ...this.network, hooks: { ...hooks, input } };
  }

  /** Of the layers that have experts. */
  layers(): LayerCounts[] {
    return this.network.architecture.layers.flatMap(({ branches }, layer) =>
      branches.flatMap(({ mixer }) => {
        if (!mixer.experts) return [];
        const counts = new Array<number>(mixer.experts.count).fill(0);
        for (const { kind, expert, weight } of mixer.modules)
          if (kind === 'linear' && expert !== undefined) counts[expert] = this.tokens.get(weight) ?? 0;
        return { layer, counts };
      }),
    );
  }
}
