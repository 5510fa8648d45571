import type { Format } from '../formats/format';
import { scalingOf } from '../formats/quantized';
import { straightThrough } from '../tensor/differentiable';
import { allRows } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';
import { roundToNearest } from './rounding/nearest';
import { fitByMoments } from './scales/moments';

/** The values that `x` would have in a format. Gradients pass straight through. */
export function simulateRounding(x: Tensor, format: Format): Tensor {
  const rounded = scoped(() => {
    const scales = fitByMoments(x, format);
    return roundToNearest(x, format, scales).decode(
      format.element.values,
      scalingOf(format, scales, allRows(x.shape)),
    );
  });
  return straightThrough(x, rounded);
}
