/** From "Optimal Formats for Weight Quantisation". Half the sum of Fisher times error² predicts a tensor's KL. */

import type { Format } from '../../formats/format';
import { nameFormat } from '../../formats/names';
import type { FormatChoice } from '../../formats/split';
import { area } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import { ones } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { rtnValues } from '../pipeline';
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
import { bitsOf, chooseByLoss, everyWidth, type Losses, worthMeasuring } from './losses';

export interface FisherScore extends Score, Losses {
  /** log₂ of its RMS, plus half that of its mean Fisher. */
  demand: number;
}

/** The closed form: each tensor's bits follow its demand, and their mean is the target. */
export function idealBits(sizes: readonly number[], demands: readonly number[], target: number): number[] {
  const mean = sum(sizes.map((size, index) => size * (demands[index] ?? 0))) / sum(sizes);
  return demands.map((demand) => target + demand - mean);
}

async function predictLosses(
  context: WeightContext,
  fisherOf: (target: AllocationTarget) => Promise<Tensor | undefined>,
): Promise<Scores<FisherScore>> {
  const scores: Scores<FisherScore> = {};
  for (const target of context.targets) {
    const { name, shape } = target;
    await pause(context.signal);
    context.advance?.(0, name);
    using weights = await context.load(name);

    using fisher = await fisherOf(target);
    if (!fisher) continue;
    const predict = (format: Format): number =>
      scoped(
        () => rtnValues(weights, format).subtract(weights).map('square').multiply(fisher).reduce('sum') / 2,
      );
    const [total, norm] = [fisher.reduce('sum'), weights.reduce('norm')];
    scores[name] = {
      along: 'rows',
      saliency: [(total * norm ** 2) / area(shape)],
      losses: worthMeasuring(target).map((format) => [
        nameFormat(format),
        bitsOf(format, shape),
        predict(format),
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

export const fisherAllocator = declare(
  'fisher',
  'A format for each tensor, for the least KL that Fisher predicts.',
  {
    rule: option.choice(
      ['knapsack', 'closed'],
      "The exact optimum over the menu, or the paper's closed form",
    ),
  },
  ({ rule }): Allocator<FisherScore> => ({
    cost: { passes: 3.8 },
    coversTables: true,
    menu: everyWidth,
    async score(context) {
      const fisherOf = await context.study('fisher');
      return predictLosses(context, ({ name }) => fisherOf(name));
    },
    solve: (scores, problem) =>
      (rule === 'closed' ? closedForm : chooseByLoss)(fillGaps(scores, problem.targets), problem),
  }),
);

const weigh = (context: WeightContext): Promise<Scores<FisherScore>> =>
  predictLosses(context, ({ shape }) => Promise.resolve(ones(shape)));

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
