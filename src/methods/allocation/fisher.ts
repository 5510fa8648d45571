/** From "Optimal Formats for Weight Quantisation". Half the sum of Fisher times error² predicts a tensor's KL. */

import type { Format } from '../../formats/format';
import { nameFormat } from '../../formats/names';
import type { Share } from '../../formats/split';
import { area } from '../../protocol/geometry';
import { ones } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { roundPlainly } from '../pipeline';
import { declare, option } from '../stages';
import {
  type Allocator,
  budgetOf,
  type Market,
  type Score,
  type Scores,
  type Seat,
  sum,
  turnDial,
  type Weighing,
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
  hearing: Weighing,
  fisherOf: (seat: Seat) => Promise<Tensor | undefined>,
): Promise<Scores<FisherScore>> {
  const scores: Scores<FisherScore> = {};
  for (const seat of hearing.seats) {
    const { name, shape } = seat;
    await pause(hearing.signal);
    hearing.advance?.(0, name);
    using weights = await hearing.load(name);

    using fisher = await fisherOf(seat);
    if (!fisher) continue;
    const predict = (format: Format): number =>
      scoped(
        () =>
          roundPlainly(weights, format).subtract(weights).map('square').multiply(fisher).reduce('sum') / 2,
      );
    const [total, norm] = [fisher.reduce('sum'), weights.reduce('norm')];
    scores[name] = {
      along: 'rows',
      saliency: [(total * norm ** 2) / area(shape)],
      losses: worthMeasuring(seat).map((format) => [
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
function fillGaps(scores: Scores<FisherScore>, seats: readonly Seat[]): Scores<FisherScore> {
  const known = seats.flatMap(({ name }) => scores[name] ?? []).sort((a, b) => a.demand - b.demand);
  return Object.fromEntries(seats.map(({ name }) => [name, scores[name] ?? known[known.length >> 1]]));
}

function closedForm(scores: Scores<FisherScore>, market: Market): Share[] {
  const { seats } = market;
  const [sizes, demands] = [
    seats.map(({ shape }) => area(shape)),
    seats.map(({ name }) => scores[name]?.demand ?? 0),
  ];
  const widths = seats.map(({ menu, shape }) => menu.map((format) => bitsOf(format, shape)));
  return turnDial({ ...market, budget: budgetOf(market) }, [-48, 4, 80], (target) =>
    idealBits(sizes, demands, target)
      .map((bits, index) => {
        const distances = widths[index]?.map((width) => Math.abs(width - bits)) ?? [];
        return seats[index]?.menu[distances.indexOf(Math.min(...distances))] ?? [];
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
    async score(hearing) {
      const fisherOf = await hearing.study('fisher');
      return predictLosses(hearing, ({ name }) => fisherOf(name));
    },
    solve: (scores, market) =>
      (rule === 'closed' ? closedForm : chooseByLoss)(fillGaps(scores, market.seats), market),
  }),
);

const weigh = (weighing: Weighing): Promise<Scores<FisherScore>> =>
  predictLosses(weighing, ({ shape }) => Promise.resolve(ones(shape)));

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
