import { least } from 'd3';

import type { TensorSummary } from '../../src/protocol/inspection';

/** The decoder's first linear layer, or failing that, the most telling tensor there is. */
export function firstToShow(tensors: TensorSummary[]): TensorSummary | undefined {
  const placed = tensors.filter(({ place }) => place);
  const first = least(
    placed,
    (a, b) => (a.place?.layer ?? 0) - (b.place?.layer ?? 0) || (a.place?.order ?? 0) - (b.place?.order ?? 0),
  );
  return (
    first ??
    tensors.find(({ quantized }) => quantized) ??
    tensors.find(({ shape }) => shape.length === 2) ??
    tensors[0]
  );
}
