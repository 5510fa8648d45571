import type { Format } from '../../formats/format';
import { nameFormat } from '../../formats/names';
import { type Scales, scalingOf } from '../../formats/quantized';
import { badUsage } from '../../protocol/errors';
import { allRows } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { declare, type Rounding } from '../stages';
import { roundToLattice } from './lattice';

/** Each weight takes the code nearest to it under the scales as they are stored. */
export function roundToNearest(weights: Tensor, format: Format, scales: Scales): Tensor {
  if (format.lattice)
    throw badUsage(
      `${nameFormat(format)} stores weights eight at a time, so single values cannot be rounded to it. Use it for weights, with rounding=nearest or gptq.`,
    );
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
  if (task.format.lattice) return roundToLattice(task);
  const scales = fit(task);
  return { ...scales, codes: roundToNearest(task.weights, task.format, scales) };
};

export const nearest = declare('nearest', 'Each weight to the nearest value.', {}, (): Rounding => ({
  round: fitAndRound,
}));
