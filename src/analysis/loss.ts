/** Next-token cross-entropy, with labels from the text or from the model. */

import { REDUCED_AT_ONCE, rowSpans, type Sequence } from '../model/stream';
import type { Span } from '../protocol/geometry';
import { oneHot, topColumns } from '../tensor/algebra';
import { logSoftmax } from '../tensor/differentiable';
import { scoped } from '../tensor/scope';
import { Tensor } from '../tensor/tensor';

/** Gives a column of labels for some positions of a sequence. A position with none gets -1. */
export type Labelling = (logProbabilities: Tensor, positions: Span) => Tensor;

export function followingTokens(ids: Sequence, { start, end }: Span): Tensor {
  return Tensor.column(Array.from({ length: end - start }, (_, row) => ids[start + row + 1] ?? -1));
}

export const textLabels =
  (ids: Sequence): Labelling =>
  (_, positions) =>
    followingTokens(ids, positions);

/** With Gumbel noise added to the log-probabilities, the largest is a fair draw. */
export function sampledLabels(seed: number, sequence: number): Labelling {
  return (logProbabilities, { start }) => {
    const own = (Math.imul(seed, 0x9e3779b1) + Math.imul(sequence, 0x85ebca6b) + start) >>> 0;
    return topColumns(logProbabilities.add(Tensor.uniform(logProbabilities.shape, own).map('gumbel')), 1);
  };
}

/** The gradient of the summed loss: the probabilities, less one at each label. The logits start at `offset`. */
export function lossGradient(logits: Tensor, labelling: Labelling, offset: number): Tensor {
  // A copy, since its memory can be a spare one, where zeros must be fresh.
  const gradient = logits.add(0);
  for (const { start, end } of rowSpans(logits.shape, REDUCED_AT_ONCE)) {
    scoped(() => {
      const logProbabilities = logSoftmax(logits.sliceRows({ start, end }));
      const labels = labelling(logProbabilities, { start: offset + start, end: offset + end });
      const pull = logProbabilities.map('exp').subtract(oneHot(labels, logits.shape.columns));
      gradient.paste(pull.multiply(labels.add(1).min(1)), { row: start, column: 0 });
    });
  }
  return gradient;
}
