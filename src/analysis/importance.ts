/** The sum of the squares of each input channel of each linear weight: all that an imatrix holds. */

import type { Hooks } from '../model/forward';
import { finalStates, loadHead, type Network, type RunControl, type Sequence } from '../model/stream';
import { withPrecision } from '../tensor/precision';
import { owning, scoped } from '../tensor/scope';
import { InputStats } from './input-stats';

export interface Importance {
  sums: Float32Array;
  /** Fewer than all for an expert. */
  tokens: number;
}

/** By weight. An expert that no token chose has no entry. */
export async function sumInputSquares(
  network: Network,
  sequences: readonly Sequence[],
  { includesHead, ...control }: RunControl & { includesHead: boolean },
): Promise<Map<string, Importance>> {
  const found = new Map<string, Importance>();
  using inputs = owning(new Map<string, { weights: string[]; stats: InputStats }>());
  const hooks: Hooks = {
    input(weights, x) {
      const key = weights.join();
      const input = inputs.get(key) ?? { weights, stats: new InputStats({ meanSquare: true }) };
      inputs.set(key, input);
      input.stats.add(x);
      return x;
    },
  };
  const collect = (): void => {
    for (const { weights, stats } of inputs.values()) {
      const { tokens } = stats;
      const sums = scoped(() => stats.meanSquare().multiply(tokens).toArray());
      for (const weight of weights) found.set(weight, { sums, tokens });
    }
    inputs[Symbol.dispose]();
    inputs.clear();
  };

  using finals = await finalStates(network, sequences, {
    ...control,
    precision: 'fast',
    hooksFor: () => hooks,
    afterLayer: collect,
  });
  if (!includesHead) return found;
  using head = await loadHead(network);
  const see = (x: (typeof finals)[number]): void =>
    void hooks.input?.([network.architecture.head.weight], head.decoder(hooks).headInput(x));
  for (const x of finals) withPrecision('fast', () => scoped(() => see(x)));
  collect();
  return found;
}
