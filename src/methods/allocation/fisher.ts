/** From "Optimal Formats for Weight Quantisation". Half the sum of Fisher times error² predicts a tensor's KL. */

import { rollup } from 'd3-array';

import { sumNames } from '../../analysis/collectors';
import { nameFormat } from '../../formats/names';
import type { FormatChoice } from '../../formats/split';
import { countTokens, spreadOver } from '../../model/stream';
import { area } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import { gatherColumns, indices } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { owning } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { declare, option } from '../stages';
import {
  type AllocationProblem,
  type AllocationTarget,
  type Allocator,
  bisectBudget,
  budgetOf,
  groupsOf,
  type Score,
  type Scores,
  sum,
  type WeightContext,
} from './allocator';
import { leftByJob, leftByMethod, leftIn } from './compensation';
import { bitsOf, chooseByLoss, everyWidth, type Losses, worthMeasuring } from './losses';
import { weighedErrors } from './sampling';

/** What loading a weight and rounding a sample of it come to. */
const SCORING_TOKENS = 300;

/** Rows are read one by one if no more than this share of them count. */
const SPARSE_SHARE = 1 / 8;

export interface FisherScore extends Score, Losses {
  /** log₂ of its RMS, plus half that of its mean Fisher. */
  demand: number;
}

/** The closed form: each tensor's bits follow its demand, and their mean is the target. */
export function idealBits(sizes: readonly number[], demands: readonly number[], target: number): number[] {
  const mean = sum(sizes.map((size, index) => size * (demands[index] ?? 0))) / sum(sizes);
  return demands.map((demand) => target + demand - mean);
}

/** Fisher summed over each row, and over each column. Both are rows. */
interface FisherSums {
  rows?: Tensor;
  columns?: Tensor;
  /** If errors will be compensated: the share of each column's that is left, with a row for each order. */
  left?: Tensor;
}

type SumsOf = (target: AllocationTarget) => Promise<FisherSums>;

async function predictLosses(context: WeightContext, sumsOf: SumsOf): Promise<Scores<FisherScore>> {
  const scores: Scores<FisherScore> = {};
  const groupSizes = rollup(
    context.targets,
    ({ length }) => length,
    ({ group, name }) => group ?? name,
  );
  for (const target of context.targets) {
    const { name, shape, group = name } = target;
    await pause(context.signal);
    context.advance?.(SCORING_TOKENS * area(shape), name);
    using sums = owning(await sumsOf(target));
    const { columns, left } = sums;
    if (!sums.rows || !columns) continue;
    // Of a table, only the rows of the text's tokens have any Fisher.
    const ofRows = sums.rows.toArray();
    const reached = indices(shape.rows).filter((row) => itemAt(ofRows, row) > 0);
    const isSparse = reached.length > 0 && reached.length < SPARSE_SHARE * shape.rows;
    using weights = await context.load(name, isSparse ? reached : undefined);
    using rows = weights.shape.rows < shape.rows ? gatherColumns(sums.rows, reached) : sums.rows.share();
    const total = rows.reduce('sum');
    const norm = weights.reduce('norm') * Math.sqrt(shape.rows / weights.shape.rows);
    const formats = worthMeasuring(target);
    const losses = weighedErrors(
      weights,
      { rows, columns, left: left && ((format) => leftIn(left, format)) },
      formats,
      groupSizes.get(group),
    );
    scores[name] = {
      along: 'rows',
      saliency: [(total * norm ** 2) / area(shape)],
      losses: formats.map((format, index) => [
        nameFormat(format),
        bitsOf(format, shape),
        itemAt(losses, index) / 2,
      ]),
      demand: Math.log2(Math.max(1e-30, (norm * Math.sqrt(total)) / area(shape))),
    };
  }
  return scores;
}

/** An expert that no token chose is an ordinary tensor, for all that is known. */
function fillGaps(scores: Scores<FisherScore>, targets: readonly AllocationTarget[]): Scores<FisherScore> {
  const known = targets.flatMap(({ name }) => scores[name] ?? []).sort((a, b) => a.demand - b.demand);
  const median = known[known.length >> 1];
  return Object.fromEntries(
    targets.map(({ name, standIn = name }) => [name, scores[name] ?? scores[standIn] ?? median]),
  );
}

function closedForm(scores: Scores<FisherScore>, problem: AllocationProblem): FormatChoice[] {
  const { targets } = problem;
  const sizes = targets.map(({ shape }) => area(shape));
  const demands = targets.map(({ name }) => scores[name]?.demand ?? 0);
  for (const members of groupsOf(targets)) {
    const shared = sum(members.map((index) => itemAt(demands, index))) / members.length;
    for (const index of members) demands[index] = shared;
  }
  const widths = targets.map(({ menu, shape }) => menu.map((format) => bitsOf(format, shape)));
  return bisectBudget({ ...problem, budget: budgetOf(problem) }, [-48, 4, 80], (target) =>
    idealBits(sizes, demands, target)
      .map((bits, index) => {
        const distances = widths[index]?.map((width) => Math.abs(width - bits)) ?? [];
        return targets[index]?.menu[distances.indexOf(Math.min(...distances))] ?? [];
      })
      .flat(),
  );
}

/** The pass that finds what compensation leaves, in passes forwards. */
const COMPENSATION_PASSES = 1.3;

/** `ofMethod` is what the other stages leave of the loss, if they compensate errors. */
function byFisher(
  options: { rule: string; sequences: number; gradient: string },
  ofMethod?: number,
): Allocator<FisherScore> {
  const { rule, sequences, gradient } = options;
  const study = gradient === 'sequence' ? 'sequence-fisher-sums' : 'fisher-sums';
  const compensates = ofMethod !== undefined;
  return {
    cost: {
      backwardSequences: sequences,
      sequences: compensates ? COMPENSATION_PASSES * sequences : 0,
      tokens: SCORING_TOKENS,
    },
    study,
    basis: [sequences, ofMethod, gradient],
    coversTables: true,
    menu: everyWidth,
    among: (method) => byFisher(options, leftByMethod(method)),
    async score(context) {
      const text = spreadOver(context.sequences, sequences);
      const sumOf = await context.study(study, text);
      const leftOf = compensates ? await context.study('compensation', text) : undefined;
      const tokens = countTokens(context.sequences);
      return predictLosses(context, async ({ name }) => {
        const names = sumNames(name);
        const columns = await sumOf(names.columns);
        using lookups = await sumOf(names.lookups);
        using ofPass = await leftOf?.(name);
        const lookedUp = (lookups?.reduce('sum') ?? 0) / (columns?.reduce('sum') || 1);
        const left = ofPass && ofMethod ? leftByJob(ofPass, { ofMethod, tokens, lookedUp }) : undefined;
        return { rows: await sumOf(names.rows), columns, left };
      });
    },
    solve: (scores, problem) =>
      (rule === 'closed' ? closedForm : chooseByLoss)(fillGaps(scores, problem.targets), problem),
  };
}

export const fisherAllocator = declare(
  'fisher',
  'A format for each tensor, for the least KL that Fisher predicts.',
  {
    rule: option.choice(
      ['knapsack', 'closed'],
      "The exact optimum over the menu, or the paper's closed form",
    ),
    sequences: option.count(
      8,
      1,
      1e6,
      'How many of the calibration sequences it scores on, spread over the text',
    ),
    gradient: option.choice(
      ['position', 'sequence'],
      "Square each position's term of a weight's gradient, or a whole sequence's gradient, as Fisher's definition does",
    ),
  },
  (options) => byFisher(options),
);

const weigh = (context: WeightContext): Promise<Scores<FisherScore>> =>
  predictLosses(context, ({ shape }) =>
    Promise.resolve({
      rows: Tensor.of(new Float32Array(shape.rows).fill(shape.columns)),
      columns: Tensor.of(new Float32Array(shape.columns).fill(shape.rows)),
    }),
  );

export const errorAllocator = declare(
  'error',
  'A format for each tensor, for the least squared error. It does not run the model.',
  {},
  (): Allocator<FisherScore> => ({
    coversTables: true,
    menu: everyWidth,
    score: weigh,
    weigh,
    solve: chooseByLoss,
  }),
);
