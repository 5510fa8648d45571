/** From "GPTQ: Accurate Post-Training Quantization for Generative Pre-trained Transformers". */

import { granule, hasGlobalScale, roundsByRows } from '../../formats/format';
import { scalingOf } from '../../formats/quantized';
import type { Site } from '../../model/architecture';
import { asOneTile, LATTICE_ORDER } from '../../tensor/cholesky';
import { allRows } from '../../tensor/matrix';
import { Tensor } from '../../tensor/tensor';
import { type Damping, dampingOption, shrinkageOption } from '../calibration/hessian';
import { improveOn, isSearchable, LONGEST_BLOCK, searchesBlocksOf } from '../scales/compensated';
import { fitGlobalScale } from '../scales/moments';
import { declare, type Method, option, type Rounding, type ScaleFitter, type Task } from '../stages';
import { within } from '../tasks';
import { inTurn } from './carry';
import { compensateOnLattice } from './lattice';
import { fitAndRound, roundToNearest } from './nearest';
import { roundRowsInTurns } from './rows';
import { codesOf, levelsOf, outputLosses, sweepOnScales } from './sweep';

const giveUp: Rounding['round'] = (task, fit) => {
  task.journal?.note(
    task.name,
    `it was rounded to nearest, since ${task.hessian ? 'its Hessian could not be factorized' : 'calibration gave it no input'}`,
  );
  return fitAndRound(task, fit);
};

export const gptq = declare(
  'gptq',
  'Column by column on frozen scales, each making up for the errors of those before it.',
  {
    damping: dampingOption(),
    shrinkage: shrinkageOption(),
    reorder: option.flag(
      true,
      'Take the columns of the largest inputs first. Each keeps its own block, so no index is stored',
    ),
    search: option.flag(
      false,
      "Also try choosing each block's scale once its columns are reached, and keep each row's result of less loss",
    ),
    outputs: option.count(
      0,
      0,
      1e6,
      "On how many sequences to find the Fisher information of the outputs, by which rows then make up for each other's errors too",
    ),
  },
  ({ outputs, ...options }): Rounding => ({
    needs: 'hessian',
    damping: options,
    ignores: ({ format }) => [
      !searchesBlocksOf(format) && {
        options: ['search'],
        reason: `that needs blocks of at most ${LONGEST_BLOCK} single weights along a row`,
      },
    ],
    cost: options.search ? { tokens: 7000, widths: 1 } : { tokens: 1300, widths: 0.5 },
    factorizations: options.search ? 2 : 1,
    outputSequences: outputs,
    refuse: ({ family }) =>
      family === 'colmeans' ? 'its codebooks are fitted to the weights as they are' : undefined,
    declines: (site, _, method) => (outputs > 0 ? whyRowsStayApart(site, method) : undefined),
    round(task, fit) {
      const { name, format, outputFisher, mask, journal } = task;
      if (!outputFisher) return byColumns(task, fit, options);
      if (roundsByRows(format) && !mask)
        return roundRowsInTurns(task, outputFisher, (own) => byColumns(own, fit, options));
      journal?.note(
        name,
        'no errors were passed from row to row, since its format does not round each row alone',
      );
      return byColumns(task, fit, options);
    },
  }),
);

function whyRowsStayApart({ expert }: Site, { transforms }: Method): string | undefined {
  const cause =
    transforms.length > 0
      ? 'a transform may change its outputs'
      : expert !== undefined && 'an expert sees too few tokens';
  return cause ? `${cause}, so errors are passed along its rows only` : undefined;
}

function byColumns(
  task: Task,
  fit: ScaleFitter['fit'],
  { reorder, search, ...asked }: Damping & { reorder: boolean; search: boolean },
): ReturnType<Rounding['round']> {
  const { weights, format, hessian } = task;
  if (!hessian) return giveUp(task, fit);
  const damping = hessian.dampingFor(asked);
  const factor = hessian.factorize(task, damping, { reorder, ...(format.lattice && LATTICE_ORDER) });
  if (!factor) return giveUp(task, fit);
  if (format.lattice) return compensateOnLattice(task, factor);
  const fitted = fit(task);
  const frozen = sweepOnScales(weights, format, fitted, factor);
  const byBlocks =
    search &&
    isSearchable(format, weights) &&
    hessian.factorize(task, damping, { reorder, together: format.block.columns });
  if (!byBlocks) return { ...fitted, codes: codesOf(frozen, format, factor) };
  const beforehand = { levels: levelsOf(frozen, factor), losses: outputLosses(frozen, factor) };
  return improveOn(task, fitted, beforehand, byBlocks);
}

/** From "Post Training Quantization of Large Language Models with Microscaling Formats". */
export const gptqBlocks = declare(
  'gptq-blocks',
  'A block of columns at a time, with its scales taken from the weights as the earlier blocks left them.',
  {
    damping: dampingOption(),
    shrinkage: shrinkageOption(),
    blocks: option.count(1, 1, 1e6, "How many of the format's blocks are rounded together"),
    inside: option.flag(false, 'Also compensate column by column inside each block'),
  },
  ({ blocks, inside, ...damping }): Rounding => ({
    needs: 'hessian',
    damping,
    cost: { tokens: 2500 },
    factorizations: 3,
    refuse: ({ block, lattice }) =>
      lattice
        ? 'it cannot round onto a lattice; use rounding=gptq'
        : block.rows === 1 && block.columns < Infinity
          ? undefined
          : 'it needs blocks that are shorter than a row',
    round(task, fit) {
      const { weights, format } = task;
      const globalScale = hasGlobalScale(format)
        ? (task.globalScale ?? fitGlobalScale(weights, format))
        : undefined;
      const [width, { rows, columns }] = [blocks * granule(format), weights.shape];
      const regions = Array.from({ length: Math.ceil(columns / width) }, (_, run) => ({
        row: 0,
        column: run * width,
        rows,
        columns: Math.min(width, columns - run * width),
      }));
      const [targets, values] = [Tensor.zeros(weights.shape), Tensor.zeros(weights.shape)];
      const done = inTurn(
        task,
        damping,
        regions,
        ({ column, columns }) => ({ start: column, end: column + columns }),
        (region, target, factor) => {
          const scales = fit({
            ...within(task, { region, format }),
            weights: target,
            globalScale,
            journal: undefined,
          });
          const scaling = scalingOf(format, scales, allRows(region));
          const own = inside && asOneTile(factor);
          const codes = own
            ? codesOf(sweepOnScales(target, format, scales, own), format, own)
            : roundToNearest(target, format, scales);
          const rounded = codes.decode(format.element.values, scaling);
          targets.paste(target, region);
          values.paste(rounded, region);
          return [true, rounded];
        },
      );
      if (!done) return giveUp(task, fit);
      // Each block's scales depend on that block alone, so fitting the finished targets gives them again.
      const scales = fit({ ...task, weights: targets, globalScale });
      return { ...scales, codes: roundToNearest(values, format, scales) };
    },
  }),
);
