import { least } from 'd3';

import type { TensorSummary } from '../../src/protocol/inspection';

/** The one that is `wanted`; or the decoder's first linear layer; or failing that, the most telling tensor there is. */
export function firstToShow(tensors: TensorSummary[], wanted?: string): TensorSummary | undefined {
  const inDecoder = tensors.filter(({ place }) => place && !place.tower);
  const placed = inDecoder.length > 0 ? inDecoder : tensors.filter(({ place }) => place);
  const first = least(
    placed,
    (a, b) => (a.place?.layer ?? 0) - (b.place?.layer ?? 0) || (a.place?.order ?? 0) - (b.place?.order ?? 0),
  );
  return (
    tensors.find(({ name }) => name === wanted) ??
    first ??
    tensors.find(({ quantized }) => quantized) ??
    tensors.find(({ shape }) => shape.length === 2) ??
    tensors[0]
  );
}
