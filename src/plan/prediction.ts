/** The KL that Fisher's scores predict for a plan. */

import type { Model } from '../loading/model';
import { runnable } from '../loading/network';
import { type Scores, sum } from '../methods/allocation/allocator';
import type { FisherScore } from '../methods/allocation/fisher';
import { lossIn } from '../methods/allocation/losses';
import { area } from '../protocol/geometry';
import type { TensorPlan } from '../runtimes/writer';

/** For each tensor. Within one, each band counts by its area. */
export function predictKl(
  model: Model,
  forecast: Scores<FisherScore>,
  items: readonly TensorPlan[],
): number[] {
  const parameterOf = new Map([...runnable(model).parameters].map(([name, weight]) => [weight, name]));
  return items.map(({ weight, outline }) => {
    const table = forecast[parameterOf.get(weight) ?? ''];
    return sum(
      outline && table
        ? outline.parts.map(
            ({ format, region }) => (lossIn(table, format, weight.shape) * area(region)) / area(weight.shape),
          )
        : [],
    );
  });
}
