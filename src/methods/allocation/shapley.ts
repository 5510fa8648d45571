/** What each layer of a model adds to the loss when it is lowered, in random company. */

import { followingTokens } from '../../analysis/loss';
import {
  countTokens,
  eachInTurn,
  embed,
  loadHead,
  loadLayer,
  LOGITS_AT_ONCE,
  nameLayer,
  type Network,
  rowSpans,
  type RunControl,
  type Sequence,
} from '../../model/stream';
import { pick } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { ROW } from '../../tensor/tensor';
import { sum } from './allocator';

/** The coalitions that an order passes through, from none lowered to all: a digit for each layer. */
export const coalitionsOf = (order: readonly number[]): string[] =>
  Array.from({ length: order.length + 1 }, (_, count) =>
    order.map((_, depth) => Number(order.indexOf(depth) < count)).join(''),
  );

/** A row for each order, with the change in the loss at each layer's turn. */
export function marginals(
  orders: readonly (readonly number[])[],
  lossOf: (coalition: string) => number,
): number[][] {
  return orders.map((order) => {
    const losses = coalitionsOf(order).map(lossOf);
    return order.map(
      (_, depth) => (losses[order.indexOf(depth) + 1] ?? NaN) - (losses[order.indexOf(depth)] ?? NaN),
    );
  });
}

export function shapleyMoments(changes: readonly (readonly number[])[]): {
  values: number[];
  covariance: number[][];
} {
  const mean = (term: (row: readonly number[]) => number): number => sum(changes.map(term)) / changes.length;
  const values = (changes[0] ?? []).map((_, depth) => mean((row) => row[depth] ?? NaN));
  return {
    values,
    covariance: values.map((a, i) =>
      values.map((b, j) => mean((row) => ((row[i] ?? NaN) - a) * ((row[j] ?? NaN) - b))),
    ),
  };
}

/**
 * The mean loss of each coalition. All go through the model together, so each layer is loaded
 * once, and those that agree so far share their states.
 */
export async function coalitionLosses(
  [high, low]: [Network, Network],
  sequences: readonly Sequence[],
  coalitions: readonly string[],
  pace: RunControl,
): Promise<Map<string, number>> {
  using states = owning(new Map([['', await embed(high, sequences, pace)]]));
  for (const [depth, layer] of high.architecture.layers.entries()) {
    using stages = owning([await loadLayer(high, layer), await loadLayer(low, layer)]);
    const wanted = new Set(coalitions.map((coalition) => coalition.slice(0, depth + 1)));
    for (const prefix of [...states.keys()]) {
      using inputs = states.get(prefix);
      states.delete(prefix);
      for (const [digit, segment] of stages.entries()) {
        if (!inputs || !wanted.has(prefix + digit)) continue;
        pace.advance?.(segment.cost * countTokens(sequences), nameLayer(layer));
        states.set(prefix + digit, await eachInTurn(inputs, pace, (x) => segment.decoder().layer(layer, x)));
      }
    }
  }
  using head = await loadHead(high);
  const losses = new Map<string, number>();
  for (const [coalition, finals] of states) {
    await pause(pace.signal);
    pace.advance?.(head.cost * countTokens(sequences), high.architecture.head.name);
    const sums = sequences.flatMap((ids, index) =>
      rowSpans({ rows: ids.length - 1, columns: high.architecture.vocabSize }, LOGITS_AT_ONCE).map((span) =>
        scoped(() => {
          const logits = finals[index] && head.decoder().logits(finals[index].sliceRows(span));
          return (
            logits
              ?.pool(ROW, 'logSumExp')
              .subtract(pick(logits, followingTokens(ids, span)))
              .reduce('sum') ?? NaN
          );
        }),
      ),
    );
    losses.set(coalition, sum(sums) / (countTokens(sequences) - sequences.length));
  }
  return losses;
}
