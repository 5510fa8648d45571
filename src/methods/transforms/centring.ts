/**
 * Much of what a norm gives is the same for every token, and rounding it spends range on a constant. Theorem 3.3 of
 * "LATMiX: Learnable Affine Transformations for Microscaling Quantization of LLMs" takes the mean out with a shift of
 * the residual stream, which a norm distorts. After the norm, a shift is exact.
 */

import { branchesOf, type Site } from '../../model/architecture';
import type { Norm } from '../../model/modules';
import { COLUMN } from '../../tensor/tensor';
import { declare, option, type Transform } from '../stages';
import { scalingObstacle } from './folding';

/** Whatever lets a scale fold into a norm's gain lets a shift fold into its bias. */
function normOf({ kind, folds: { scale } }: Site): Norm | undefined {
  return kind === 'stream' && typeof scale !== 'string' && scale.module.kind === 'norm'
    ? scale.module
    : undefined;
}

export const centre = declare(
  'centre',
  "Subtracts the mean from each norm's output, through its bias, and adds it back through the biases of its readers.",
  { sink: option.number(0.5, 0, 1, "Before attention, the first token's share in that mean") },
  ({ sink }): Transform => ({
    cost: { passes: 0.1 },
    centring: {
      normOf,
      // The first token is unlike the others, and all of them attend to it. Their mean alone would spoil its keys and values.
      centreOf(x, { mixer }) {
        const mean = x.pool(COLUMN, 'sum').divide(x.shape.rows);
        return mixer.attention
          ? mean.multiply(1 - sink).add(x.sliceRows({ start: 0, end: 1 }).multiply(sink))
          : mean;
      },
    },
    declines: (site) =>
      site.kind === 'stream' && !normOf(site)
        ? (scalingObstacle(site) ?? 'no norm comes just before it')
        : undefined,
    needsBiases: (architecture) =>
      branchesOf(architecture)
        .flatMap(({ sites }) => sites)
        .flatMap((site) => {
          const norm = normOf(site);
          return norm ? [norm, ...site.readers] : [];
        }),
  }),
);
