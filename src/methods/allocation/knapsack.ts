/** One offer from each group, for the least loss within a budget: the multiple-choice knapsack. */

import { ascending } from '../../tensor/algebra';
import { sum } from './allocator';

export interface KnapsackItem {
  cost: number;
  loss: number;
}

/** Some groups decided. `regret` is how far their offers lie above the best at the going price. */
interface State extends KnapsackItem {
  regret: number;
  choice: number;
  before?: State;
}

/** Only a problem of near-equal groups has more, and all of those are then as good as each other to within the gap. */
const MOST_STATES = 4096;

/** The offer that is best if a unit of cost is worth `price`, and its loss counts `weight` times. */
function bestAt(items: readonly KnapsackItem[], price: number, weight = 1): number {
  let [best, least] = [0, Infinity];
  for (let index = 0; index < items.length; index++) {
    const value = weight * (items[index]?.loss ?? NaN) + price * (items[index]?.cost ?? NaN);
    if (value < least) {
      best = index;
      least = value;
    }
  }
  return best;
}

/**
 * A price on cost gives a good choice, and a bound on how good any can be. Only offers within the
 * gap between the two can be part of a better choice, and dynamic programming tries those.
 * If nothing fits, it gives the cheapest.
 */
export function solveKnapsack(groups: readonly (readonly KnapsackItem[])[], budget: number): number[] {
  const total = (choices: number[], field: keyof KnapsackItem): number =>
    sum(groups.map((items, group) => items[choices[group] ?? 0]?.[field] ?? 0));
  const atPrice = (price: number): number[] => groups.map((items) => bestAt(items, price));
  const cheapest = groups.map((items) => bestAt(items, 1, 0));
  if (total(cheapest, 'cost') > budget) return cheapest;

  let [low, high, good] = [-200, 200, cheapest];
  while (high - low > 1e-6) {
    const choices = atPrice(2 ** ((low + high) / 2));
    if (total(choices, 'cost') <= budget) [high, good] = [(low + high) / 2, choices];
    else low = (low + high) / 2;
  }
  const price = 2 ** high;
  const bound = total(atPrice(price), 'loss') + price * (total(atPrice(price), 'cost') - budget);
  spendTheRest(groups, good, budget - total(good, 'cost'));
  const better = searchWithin(groups, budget, price, total(good, 'loss') - bound);
  return better && total(better, 'loss') < total(good, 'loss') ? better : good;
}

function spendTheRest(groups: readonly (readonly KnapsackItem[])[], choices: number[], spare: number): void {
  for (let left = spare; ;) {
    let best = { gain: 0, extra: 0, group: -1, choice: 0 };
    groups.forEach((items, group) => {
      const { cost = 0, loss = 0 } = items[choices[group] ?? 0] ?? {};
      items.forEach((item, choice) => {
        const [extra, gain] = [item.cost - cost, (loss - item.loss) / Math.max(1, item.cost - cost)];
        if (extra <= left && gain > best.gain) best = { gain, extra, group, choice };
      });
    });
    if (best.group < 0) return;
    choices[best.group] = best.choice;
    left -= best.extra;
  }
}

/** A choice's loss is the bound, plus its regret, plus the price of what it leaves unspent. */
function searchWithin(
  groups: readonly (readonly KnapsackItem[])[],
  budget: number,
  price: number,
  gap: number,
): number[] | undefined {
  const viable = groups.map((items) => {
    const least = Math.min(...items.map(({ cost, loss }) => loss + price * cost));
    return items
      .map(({ cost, loss }, choice): State => ({ cost, loss, choice, regret: loss + price * cost - least }))
      .filter(({ regret }) => regret <= Math.max(gap, 0));
  });
  const costs = viable.map((items) => items.map(({ cost }) => cost));
  let [leastRest, mostRest] = [
    sum(costs.map((own) => Math.min(...own))),
    sum(costs.map((own) => Math.max(...own))),
  ];
  // Groups with no choice come first, while there is only one state to carry through them.
  const order = ascending(viable.map(({ length }) => length));
  let states: State[] = [{ cost: 0, loss: 0, regret: 0, choice: -1 }];
  for (const group of order) {
    leastRest -= Math.min(...(costs[group] ?? []));
    mostRest -= Math.max(...(costs[group] ?? []));
    const next: State[] = [];
    for (const item of viable[group] ?? []) {
      for (const before of states) {
        const [cost, regret] = [before.cost + item.cost, before.regret + item.regret];
        if (cost + leastRest <= budget && regret + price * Math.max(0, budget - cost - mostRest) <= gap)
          next.push({ cost, regret, loss: before.loss + item.loss, choice: item.choice, before });
      }
    }
    states = undominated(next);
  }
  const choices: number[] = [];
  let state = states[bestAt(states, 0)];
  if (!state) return undefined;
  for (const group of order.toReversed()) [choices[group], state] = [state?.choice ?? 0, state?.before];
  return choices;
}

function undominated(states: State[]): State[] {
  let least = Infinity;
  const kept = states
    .sort((a, b) => a.cost - b.cost || a.loss - b.loss)
    .filter(({ loss }) => loss < least && ((least = loss), true));
  return kept.length > MOST_STATES ? kept.sort((a, b) => a.regret - b.regret).slice(0, MOST_STATES) : kept;
}
