/** The first-order effect of rounding errors on the loss of each sequence. */

import { backpropagate, type Tap } from '../../analysis/backpropagation';
import type { Format } from '../../formats/format';
import type { Layer } from '../../model/architecture';
import type { Network } from '../../model/stream';
import { itemAt } from '../../protocol/lists';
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

/** A backward pass through `network`, which shows each layer's tap the gradients of each sequence's mean loss. */
export async function tapGradients(
  { sequences, signal, advance, memoryBytes }: ScoringContext,
  network: Network,
  open: (layer: Layer) => Promise<Tap>,
): Promise<void> {
  const tap = async (layer: Layer): Promise<Tap> => {
    const own = await open(layer);
    return {
      ...own,
      see: (weight, x, gradient, sequence) =>
        own.see(weight, x, gradient.divide(itemAt(sequences, sequence).length - 1), sequence),
    };
  };
  const deliver = (): Promise<void> => Promise.resolve();
  await backpropagate(network, sequences, {
    signal,
    advance,
    memoryBytes,
    tap,
    quantity: 'gradient',
    labels: 'text',
    seed: 0,
    deliver,
  });
}

/** Each weight's mean of `term` over the sequences, with gradients taken in the original. */
export async function meanOverSequences(
  context: ScoringContext,
  formatOf: (target: AllocationTarget) => Format | undefined,
  term: Term,
): Promise<Map<string, Float32Array>> {
  const { network, sequences, targets } = context;
  const rounded = roundedNetwork(context, formatOf);
  using sums = new Sums();
  await tapGradients(context, network, async ({ prefix }) => {
    const errors = new Sums();
    for (const { name } of targets.filter((target) => target.name.startsWith(prefix))) {
      using before = await network.load(name);
      using after = await rounded.load(name);
      scoped(() => errors.add(name, after.subtract(before)));
    }
    return {
      see(weight, x, gradient) {
        const error = errors.get(weight);
        if (error) sums.add(weight, term(x, gradient, error).divide(sequences.length));
      },
      [Symbol.dispose]: () => errors[Symbol.dispose](),
    };
  });
  return new Map(sums.keys().map((name) => [name, sums.get(name)?.toArray() ?? new Float32Array()]));
}

/** How the loss moves along each row's error, as a row. */
export const rowEffects: Term = (x, gradient, error) =>
  matmul(x, error, OVER_COLUMNS).multiply(gradient).pool(COLUMN, 'sum');

export const onFirst = (context: ScoringContext, count: number): ScoringContext => ({
  ...context,
  sequences: context.sequences.slice(0, count),
});
