/** A second term beside a weight's main matrix, in the same format. */

import { granule } from '../formats/format';
import { QuantizedWeight } from '../formats/quantized';
import { factorsOf, type ResidualOutline } from '../formats/residual';
import type { Shape } from '../protocol/geometry';
import { itemAt } from '../protocol/lists';
import { matmul } from '../tensor/algebra';
import { lowRank } from '../tensor/decompositions';
import { allRows } from '../tensor/matrix';
import type { Tensor } from '../tensor/tensor';
import { drawBranches, drawSingular, drawSlab } from './calibration/basis-pictures';
import { isSpecimen } from './journal';
import { quantizeWeight } from './pipeline';
import { declare, option, type Residual } from './stages';
import { refuseWhole } from './transforms/bases';

const rankOption = (usual: string): ReturnType<typeof option.count> =>
  option.count(0, 0, 1e6, `How many columns it has; 0 is ${usual}`);

/** Rounded to nearest, with plain scales. */
export function roundFactors(
  factors: readonly Tensor[],
  outline: ResidualOutline,
  shape: Shape,
): QuantizedWeight[] {
  return factorsOf(outline, shape).flatMap(({ format }, index) =>
    factors[index] ? quantizeWeight({ name: '', weights: factors[index], format }) : [],
  );
}

export const valuesOf = (weight: QuantizedWeight): Tensor => weight.decode(allRows(weight.shape));

/** Of a pair's two factors, as they are rounded. */
export const productOf = (factors: readonly QuantizedWeight[]): Tensor =>
  matmul(valuesOf(itemAt(factors, 0)), valuesOf(itemAt(factors, 1)));

/** From "SERQ: Saliency-Aware Low-Rank Error Reconstruction for LLM Quantization". */
export const slab = declare(
  'slab',
  'A second matrix over the first columns, so that those are rounded twice as finely.',
  {
    rank: rankOption('one in 32, in whole blocks'),
    first: option.flag(
      true,
      'Round it first and leave the rest to the main matrix, as GPTQ needs; or else give it what that leaves',
    ),
  },
  ({ rank, first }): Residual => ({
    refuse: refuseWhole,
    outline({ columns }, format) {
      const usual = Math.min(
        Math.ceil(columns / 32 / granule(format)) * granule(format),
        Math.ceil(columns / 4),
      );
      return { kind: 'slab', rank: Math.min(columns, rank || usual), format };
    },
    fit(task, outline, round) {
      const { weights } = task;
      const roundSlab = (rest: Tensor): QuantizedWeight[] =>
        roundFactors([rest.sliceColumns({ start: 0, end: outline.rank })], outline, weights.shape);
      const padded = (factors: QuantizedWeight[]): Tensor =>
        new QuantizedWeight(weights.shape, [], {}, { residual: factors }).decodeResidual(
          allRows(weights.shape),
        ) ?? weights;
      const early = first ? roundSlab(weights) : undefined;
      const main = round(early ? weights.subtract(padded(early)) : weights);
      const factors = early ?? roundSlab(weights.subtract(valuesOf(main)));
      if (isSpecimen(task)) drawSlab(task, valuesOf(main).add(padded(factors)), outline.rank);
      return { main, factors };
    },
  }),
);

/** From "TwinQuant: Learnable Subspace Decomposition for 4-Bit LLM Quantization". */
export const pair = declare(
  'pair',
  'The largest singular directions as two thin factors; the main matrix holds what is left.',
  {
    rank: rankOption('a power of two near one in 32 of the sides'),
    refit: option.flag(
      true,
      'Leave the main matrix what the rounded factors miss, and not what the exact ones do',
    ),
  },
  ({ rank, refit }): Residual => ({
    refits: refit,
    refuse: refuseWhole,
    cost: { tokens: 5000 },
    outline({ rows, columns }, format) {
      const usual = Math.max(2, 2 ** Math.round(Math.log2(Math.sqrt(rows * columns) / 32)));
      return { kind: 'pair', rank: Math.min(rows, columns, rank || usual), format };
    },
    fit(task, outline, round) {
      const { up, down, singular } = lowRank(task.weights, outline.rank);
      const factors = roundFactors([up, down], outline, task.weights.shape);
      const rest = task.weights.subtract(refit ? productOf(factors) : matmul(up, down));
      const main = round(rest);
      if (isSpecimen(task)) drawSingular(task, singular, outline.rank);
      drawBranches(task, [rest, up, down], [main, ...factors].map(valuesOf), 'as decomposed');
      return { main, factors };
    },
  }),
);
