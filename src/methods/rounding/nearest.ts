import type { Format } from '../../formats/format';
import { type Scales, scalingOf } from '../../formats/quantized';
import { allRows } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';

/** Each weight takes the code nearest to it under the scales as they are stored. */
export function roundToNearest(weights: Tensor, format: Format, scales: Scales): Tensor {
  return scoped(() => weights.encode(format.element.grid, scalingOf(format, scales, allRows(weights.shape))));
}
