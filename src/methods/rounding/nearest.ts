import type { Format } from '../../formats/format';
import { type Scales, scalingOf } from '../../formats/quantized';
import { allRows } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { declare, type Rounding } from '../stages';

/** Each weight takes the code nearest to it under the scales as they are stored. */
export function roundToNearest(weights: Tensor, format: Format, scales: Scales): Tensor {
  return scoped(() => weights.encode(format.element.grid, scalingOf(format, scales, allRows(weights.shape))));
}

/** What those codes stand for. */
export function roundedValues(weights: Tensor, format: Format, scales: Scales): Tensor {
  return scoped(() =>
    roundToNearest(weights, format, scales).decode(
      format.element.values,
      scalingOf(format, scales, allRows(weights.shape)),
    ),
  );
}

export const fitAndRound: Rounding['round'] = (task, fit) => {
  const scales = fit(task);
  return { ...scales, codes: roundToNearest(task.weights, task.format, scales) };
};

export const nearest = declare('nearest', 'Each weight to the nearest value.', {}, (): Rounding => ({
  round: fitAndRound,
}));
