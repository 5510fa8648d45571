/** The first-order effect of rounding errors on the loss of each sequence. */

import { backpropagate, type Tap } from '../../analysis/backpropagation';
import type { Format } from '../../formats/format';
import type { Layer } from '../../model/architecture';
import type { Network } from '../../model/stream';
import { matmul, OVER_COLUMNS } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { COLUMN, type Tensor } from '../../tensor/tensor';
import { rtnValues } from '../pipeline';
import type { AllocationTarget, ScoringContext } from './allocator';

/** The original, with some of its weights rounded plainly as they are loaded. */
export function roundedNetwork(
  { network, targets }: ScoringContext,
  formatOf: (target: AllocationTarget) => Format | undefined,
): Network {
  const formats = new Map(targets.map((target) => [target.name, formatOf(target)]));
  return {
    ...network,
    async load(name) {
      using weights = await network.load(name);
      const format = formats.get(name);
      return format ? rtnValues(weights, format) : weights.share();
    },
  };
}

/** A weight's input, the gradient of one sequence's mean loss at its output, and its rounding error. */
export type Term = (x: Tensor, gradient: Tensor, error: Tensor) => Tensor;

/** Each weight's mean of `term` over the sequences, with gradients taken in the original or in the rounded model. */
export async function meanOverSequences(
  context: ScoringContext,
  formatOf: (target: AllocationTarget) => Format | undefined,
  at: 'original' | 'rounded',
  term: Term,
): Promise<Map<string, Float32Array>> {
  const { network, sequences, targets, signal, advance, memoryBytes } = context;
  const rounded = roundedNetwork(context, formatOf);
  using sums = new Sums();
  const tap = async ({ prefix }: Layer): Promise<Tap> => {
    const errors = new Sums();
    for (const { name } of targets.filter((target) => target.name.startsWith(prefix))) {
      using before = await network.load(name);
      using after = await rounded.load(name);
      scoped(() => errors.add(name, after.subtract(before)));
    }
    return {
      see(weight, x, gradient, sequence) {
        const [error, labelled] = [errors.get(weight), (sequences[sequence]?.length ?? 2) - 1];
        if (error) sums.add(weight, term(x, gradient.divide(labelled), error).divide(sequences.length));
      },
      [Symbol.dispose]: () => errors[Symbol.dispose](),
    };
  };
  const job = {
    signal,
    advance,
    memoryBytes,
    tap,
    quantity: 'gradient',
    labels: 'text',
    seed: 0,
    deliver: () => Promise.resolve(),
  } as const;
  await backpropagate(at === 'rounded' ? rounded : network, sequences, job);
  return new Map(sums.keys().map((name) => [name, sums.get(name)?.toArray() ?? new Float32Array()]));
}

/** How the loss moves along each row's error, as a row. */
export const rowEffects: Term = (x, gradient, error) =>
  matmul(x, error, OVER_COLUMNS).multiply(gradient).pool(COLUMN, 'sum');

export const onFirst = (context: ScoringContext, count: number): ScoringContext => ({
  ...context,
  sequences: context.sequences.slice(0, count),
});
