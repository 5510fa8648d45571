/** What rounding costs a weight, as a table by format. */

import { HIGHEST_RATE, LOWEST_RATE, WIDTHS } from '../../formats/catalogue';
import { countBits, type Format } from '../../formats/format';
import { atWidth, nameFormat } from '../../formats/names';
import type { FormatChoice } from '../../formats/split';
import { area, type Shape } from '../../protocol/geometry';
import { budgetOf, type AllocationProblem, type Scores, type AllocationTarget } from './allocator';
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
  const groups = problem.targets.map((target) =>
    target.menu.map((format) => ({
      cost: problem.price(target, format),
      loss: lossIn(scores[target.name], format, target.shape),
    })),
  );
  const choices = solveKnapsack(groups, budgetOf(problem));
  return problem.targets.map(({ menu, format }, index) => menu[choices[index] ?? 0] ?? format);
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
