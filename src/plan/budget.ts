/** Holds an allocator to a budget, as the files will count it: with headers, padding and whatever it does not decide. */

import {
  type Allocator,
  type AllocationProblem,
  type Scores,
  sum,
  totalPrice,
} from '../methods/allocation/allocator';
import { badUsage } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import type { Recipe } from '../protocol/recipe';
import { formatBytes, formatPercent, parseSize } from '../protocol/wording';
import { countParameters, type Model } from '../loading/model';
import type { TensorPlan } from './folder-formats';
import type { Output } from '../runtimes/output';
import type { Scheme } from './scheme';
import { pricesIn, allocationTargets, withFormatChoice } from './targets';

/** The headers grow and shrink with the choices, so a budget is met in a few rounds. */
const ROUNDS = 5;
const MOST_ROUNDS = 12;
const NEAR_ENOUGH = 0.01;

export interface SizedPlan {
  items: TensorPlan[];
  output: Output;
}

/** The tensors that are given a format, which `bits` is counted over. */
export function givenIn({ items, output }: SizedPlan): { bytes: number; parameters: number } {
  const given = items.filter(({ kept }) => !kept);
  return {
    bytes: sum(given.map((item) => output.bytesOf(item))),
    parameters: countParameters(given.map(({ weight }) => weight)),
  };
}

interface Budget {
  limit: number;
  spentBy(sized: SizedPlan): number;
  /** In the user's own unit, rounded up. */
  describe(bytes: number): string;
}

function budgetIn({ bits, size }: Recipe, flat: SizedPlan): Budget | undefined {
  const { parameters } = givenIn(flat);
  if (bits !== undefined)
    return {
      limit: Math.floor((bits * parameters) / 8),
      spentBy: (sized) => givenIn(sized).bytes,
      describe: (bytes) => `${Math.ceil((8000 * bytes) / parameters) / 1000} bits per weight`,
    };
  if (size === undefined) return undefined;
  const limit = typeof size === 'number' ? size : parseSize(size);
  if (!limit) throw badUsage(`"${size}" is not a size. Give one such as 4GB, 512MiB or 3.5g.`);
  return {
    limit,
    spentBy: ({ output }) => output.bytes,
    describe: (bytes) => `${bytes} bytes (${formatBytes(bytes)})`,
  };
}

/** Without scores, every tensor counts as ordinary: the size is then near the final one, and the choices mean nothing. */
export async function allocate(
  model: Model,
  scheme: Scheme,
  allocator: Allocator,
  flat: SizedPlan,
  sizeUp: (items: TensorPlan[]) => Promise<SizedPlan>,
  scores?: Scores,
): Promise<SizedPlan & { problems: Problem[] }> {
  const targets = allocationTargets(model, scheme, allocator, flat.items);
  const problem: AllocationProblem = {
    targets,
    price: pricesIn(scheme),
  };
  const attempt = async (budget?: number): Promise<SizedPlan & { price: number }> => {
    const shares = allocator.solve(scores ?? {}, { ...problem, budget });
    const chosen = new Map(
      targets.map(({ item, format }, index) => [
        item,
        {
          ...withFormatChoice(item, shares[index] ?? format),
          note: scores ? undefined : 'its format is chosen once the model has been scored',
        },
      ]),
    );
    return {
      ...(await sizeUp(flat.items.map((item) => chosen.get(item) ?? item))),
      price: totalPrice(problem, shares),
    };
  };
  const budget = budgetIn(scheme.recipe, flat);
  if (!budget) return { ...(await attempt()), problems: [] };

  let best: SizedPlan | undefined;
  let allowed = budget.limit - (budget.spentBy(flat) - totalPrice(problem, []));
  for (let round = 1; round <= MOST_ROUNDS; round++) {
    const sized = await attempt(allowed);
    const spare = budget.limit - budget.spentBy(sized);
    if (spare >= 0 && (!best || budget.spentBy(sized) > budget.spentBy(best))) best = sized;
    if (best && (round >= ROUNDS || budget.spentBy(best) > (1 - NEAR_ENOUGH / 10) * budget.limit)) break;
    if (spare < 0 && sized.price > allowed) break;
    allowed = sized.price + spare;
  }
  const sized = best ?? (await attempt(0));
  return { ...sized, problems: budgetProblems(model, budget, budget.spentBy(sized), !!scores) };
}

function budgetProblems({ path }: Model, budget: Budget, spent: number, isFinal: boolean): Problem[] {
  if (spent > budget.limit)
    return [
      {
        severity: 'error',
        message: `${path} cannot meet the budget with these formats: the smallest possible is ${budget.describe(spent)}. Raise the budget, or allow narrower formats.`,
      },
    ];
  const message = `The formats on offer bring ${path} to ${budget.describe(spent)}, which leaves ${formatPercent(1 - spent / budget.limit)} of the budget unspent.`;
  return isFinal && spent < (1 - NEAR_ENOUGH) * budget.limit ? [{ severity: 'warning', message }] : [];
}
