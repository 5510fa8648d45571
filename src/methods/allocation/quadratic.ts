/** Which items to lower, for the least of aᵀq + qᵀKq that saves enough. By branch and bound, so exactly. */

import { commonDivisor } from '../../protocol/geometry';
import { ascending } from '../../tensor/algebra';
import { sum } from './allocator';

export interface Programme {
  linear: readonly number[];
  /** Symmetric. */
  couplings: readonly (readonly number[])[];
  savings: readonly number[];
  needed: number;
}

/** If not even all of them save enough, it lowers all. */
export function solveProgramme({ linear, couplings, savings, needed }: Programme): boolean[] {
  const coupling = (i: number, j: number): number => couplings[i]?.[j] ?? 0;
  const order = [...ascending(linear.map((value, i) => (value + coupling(i, i)) / (savings[i] || 1)))];
  // The most that the items after each place can do for an item.
  const hopes = order.map((_, place) =>
    linear.map((_, i) => sum(order.slice(place).map((j) => (i === j ? 0 : Math.min(0, coupling(i, j)))))),
  );
  let best = { value: Infinity, lowered: order };

  /** What the undecided items add at least, if parts of them could be lowered. */
  const bound = (place: number, marginals: number[], missing: number): number => {
    const open = order
      .slice(place)
      .map((i) => ({ cost: (marginals[i] ?? 0) + (hopes[place]?.[i] ?? 0), saving: savings[i] ?? 0 }));
    let [total, left] = [0, missing];
    for (const { cost, saving } of open.sort(
      (a, b) => a.cost / (a.saving || 1e-9) - b.cost / (b.saving || 1e-9),
    )) {
      const share = cost < 0 ? 1 : left > 0 ? Math.min(1, left / saving) : 0;
      [total, left] = [total + share * cost, share < 1 ? 0 : left - saving];
    }
    return left > 0 ? Infinity : total;
  };

  const visit = (
    place: number,
    lowered: number[],
    value: number,
    marginals: number[],
    missing: number,
  ): void => {
    // Without the margin, equal items would all be tried in every combination.
    if (value + bound(place, marginals, missing) >= best.value - 1e-12) return;
    const item = order[place];
    if (item === undefined) return void (best = { value, lowered });
    const coupled = marginals.map((marginal, other) => marginal + 2 * coupling(item, other));
    visit(
      place + 1,
      [...lowered, item],
      value + (marginals[item] ?? 0),
      coupled,
      missing - (savings[item] ?? 0),
    );
    visit(place + 1, lowered, value, marginals, missing);
  };

  // Savings come in whole multiples of their common divisor, which tightens the bound.
  const unit = savings.reduce((a, b) => commonDivisor(a, Math.abs(b)), 0) || 1;
  visit(
    0,
    [],
    0,
    linear.map((value, i) => value + coupling(i, i)),
    unit * Math.ceil(needed / unit),
  );
  return linear.map((_, item) => best.lowered.includes(item));
}
