/** What rounding costs a weight, as a table by format. */

import { HIGHEST_RATE, LOWEST_RATE, WIDTHS } from '../../formats/catalogue';
import { countBits, type Format } from '../../formats/format';
import { atWidth, nameFormat } from '../../formats/names';
import type { FormatChoice } from '../../formats/split';
import { area, type Shape } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import {
  type AllocationProblem,
  type AllocationTarget,
  budgetOf,
  groupsOf,
  type Scores,
  sum,
} from './allocator';
import { solveKnapsack } from './knapsack';

export interface Losses {
  /** The name of a format, its bits per weight, and the loss. */
  losses: [string, number, number][];
}

export const bitsOf = (format: Format, shape: Shape): number => countBits(format, shape) / area(shape);

/** A format that was not measured is judged from the nearest that was: each bit quarters the loss. */
export function lossIn(table: Losses | undefined, format: Format, shape: Shape): number {
  const losses: Losses['losses'] = table?.losses ?? [['', 4, 1e-9 * area(shape)]];
  const [bits, wanted] = [bitsOf(format, shape), losses.length > 1 && nameFormat(format)];
  const distance = ([name, own]: Losses['losses'][number]): number =>
    name === wanted ? -1 : Math.abs(own - bits);
  const [, own, loss] = losses.reduce((best, entry) => (distance(entry) < distance(best) ? entry : best));
  return loss * 4 ** (own - bits);
}

/** A grid's error follows that rule, so one rate is enough. */
export function worthMeasuring({ menu, format }: AllocationTarget): Format[] {
  return format.rate && menu.every(({ rate }) => rate) ? [format] : menu;
}

export function chooseByLoss(scores: Scores<Losses>, problem: AllocationProblem): FormatChoice[] {
  const sets = groupsOf(problem.targets).map((members) =>
    members.map((index) => itemAt(problem.targets, index)),
  );
  const items = sets.map((members) =>
    itemAt(members, 0).menu.map((format) => ({
      cost: sum(members.map((target) => problem.price(target, format))),
      loss: sum(members.map(({ name, shape }) => lossIn(scores[name], format, shape))),
    })),
  );
  const choices = solveKnapsack(items, budgetOf(problem));
  const chosen = new Map(
    sets.flatMap((members, set) => members.map((target) => [target, itemAt(choices, set)])),
  );
  return problem.targets.map((target) => itemAt(target.menu, chosen.get(target) ?? NaN));
}

const RATE_STEP = 1 / 8;

/** Every width of a format. */
export function everyWidth(format: string): (string | undefined)[] {
  const rates = Array.from(
    { length: (HIGHEST_RATE - LOWEST_RATE) / RATE_STEP + 1 },
    (_, step) => LOWEST_RATE + step * RATE_STEP,
  );
  return (format.startsWith('grid') ? rates : WIDTHS).map((width) => atWidth(format, width));
}
