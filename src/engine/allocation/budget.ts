/** Holds an allocator to a budget, as the files will count it: with headers, padding and whatever it does not decide. */

import {
  type Allocator,
  type Market,
  type Scores,
  sum,
  totalPrice,
} from '../../methods/allocation/allocator';
import { badUsage } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import type { Recipe } from '../../protocol/recipe';
import { formatBytes, formatPercent, parseSize } from '../../protocol/wording';
import { countParameters, type Model } from '../model';
import type { Item } from '../planning/allotment';
import type { Output } from '../planning/output';
import type { Scheme } from '../planning/scheme';
import { pricesIn, seatsOf, withShare } from './seats';

/** The headers grow and shrink with the choices, so a budget is met in a few rounds. */
const ROUNDS = 5;
const MOST_ROUNDS = 12;
const NEAR_ENOUGH = 0.01;

export interface Laid {
  items: Item[];
  output: Output;
}

/** The tensors that are given a format, which `bits` is counted over. */
export function givenIn({ items, output }: Laid): { bytes: number; parameters: number } {
  const given = items.filter(({ kept }) => !kept);
  return {
    bytes: sum(given.map((item) => output.bytesOf(item))),
    parameters: countParameters(given.map(({ weight }) => weight)),
  };
}

interface Budget {
  limit: number;
  spentBy(laid: Laid): number;
  /** In the user's own unit, rounded up. */
  describe(bytes: number): string;
}

function budgetIn({ bits, size }: Recipe, flat: Laid): Budget | undefined {
  const { parameters } = givenIn(flat);
  if (bits !== undefined)
    return {
      limit: Math.floor((bits * parameters) / 8),
      spentBy: (laid) => givenIn(laid).bytes,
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
  flat: Laid,
  lay: (items: Item[]) => Promise<Laid>,
  scores?: Scores,
): Promise<Laid & { problems: Problem[] }> {
  const seats = seatsOf(model, scheme, allocator, flat.items);
  const market: Market = {
    seats,
    price: pricesIn(scheme),
  };
  const attempt = async (budget?: number): Promise<Laid & { price: number }> => {
    const shares = allocator.solve(scores ?? {}, { ...market, budget });
    const chosen = new Map(
      seats.map(({ item, format }, index) => [
        item,
        {
          ...withShare(item, shares[index] ?? format),
          note: scores ? undefined : 'its format is chosen once the model has been scored',
        },
      ]),
    );
    return {
      ...(await lay(flat.items.map((item) => chosen.get(item) ?? item))),
      price: totalPrice(market, shares),
    };
  };
  const budget = budgetIn(scheme.recipe, flat);
  if (!budget) return { ...(await attempt()), problems: [] };

  let best: Laid | undefined;
  let allowed = budget.limit - (budget.spentBy(flat) - totalPrice(market, []));
  for (let round = 1; round <= MOST_ROUNDS; round++) {
    const laid = await attempt(allowed);
    const spare = budget.limit - budget.spentBy(laid);
    if (spare >= 0 && (!best || budget.spentBy(laid) > budget.spentBy(best))) best = laid;
    if (best && (round >= ROUNDS || budget.spentBy(best) > (1 - NEAR_ENOUGH / 10) * budget.limit)) break;
    if (spare < 0 && laid.price > allowed) break;
    allowed = laid.price + spare;
  }
  const laid = best ?? (await attempt(0));
  return { ...laid, problems: budgetProblems(model, budget, budget.spentBy(laid), !!scores) };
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
