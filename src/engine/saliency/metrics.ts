/** Every saliency metric: those of the analyses, and the score of each allocator. */

import { type Metric, METRICS } from '../../analysis/metrics';
import type { Allocator } from '../../methods/allocation/allocator';
import { STAGES } from '../../methods/catalogue';
import type { Declared } from '../../methods/stages';
import { badUsage } from '../../protocol/errors';
import { scoreMetric } from '../../protocol/saliency';
import { didYouMean } from '../../protocol/wording';
import { Tensor } from '../../tensor/tensor';

const ofAllocator = ({ name, description }: Declared<Allocator>): Metric => ({
  name: scoreMetric(name),
  label: `Allocator: ${name}`,
  description: `The score of the allocator ${name}, spread over the weights that it is for. ${description}`,
  study: { allocator: name },
  score: ({ weights, studied }) => Tensor.zeros(weights.shape).add(studied),
});

export const ALL_METRICS = [
  ...METRICS,
  ...STAGES.allocator.filter((own) => !own.make({}).weigh).map(ofAllocator),
];

export function metricNamed(name = 'fisher'): Metric {
  const metric = ALL_METRICS.find((known) => known.name === name.toLowerCase());
  if (metric) return metric;
  const names = ALL_METRICS.map((known) => known.name);
  throw badUsage(
    `There is no metric "${name}".${didYouMean(name, names)} The metrics are: ${names.join(', ')}.`,
  );
}
