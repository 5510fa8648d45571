/** The two exact solvers, against enumeration. */

import fc from 'fast-check';
import { expect, test } from 'vitest';

import { sum } from '../../src/methods/allocation/allocator';
import { solveKnapsack } from '../../src/methods/allocation/knapsack';
import { solveProgramme } from '../../src/methods/allocation/quadratic';
import { plus, transpose } from '../support/linear-algebra';
import { matrix } from '../support/methods';
import { normals } from '../support/synthetic.mjs';

const offers = fc.array(
  fc.record({ cost: fc.integer({ min: 1, max: 60 }), loss: fc.integer({ min: 0, max: 1000 }) }),
  { minLength: 1, maxLength: 3 },
);

test('the knapsack is optimal, keeps to its budget, and loses no more with a larger one', () => {
  fc.assert(
    fc.property(fc.array(offers, { minLength: 10, maxLength: 10 }), (groups) => {
      const all = groups.reduce(
        (sofar, group) =>
          sofar.flatMap((a) => group.map((b) => ({ cost: a.cost + b.cost, loss: a.loss + b.loss }))),
        [{ cost: 0, loss: 0 }],
      );
      const cheapest = sum(groups.map((group) => Math.min(...group.map(({ cost }) => cost))));
      const totalAt = (budget, field) =>
        sum(solveKnapsack(groups, budget).map((choice, group) => groups[group][choice][field]));
      const budgets = [0, 7, 30, 90, 600].map((extra) => cheapest + extra);
      for (const budget of budgets) expect(totalAt(budget, 'cost')).toBeLessThanOrEqual(budget);
      expect(budgets.map((budget) => totalAt(budget, 'loss'))).toEqual(
        budgets.map((budget) =>
          all.reduce((least, { cost, loss }) => (cost <= budget ? Math.min(least, loss) : least), Infinity),
        ),
      );
      expect(totalAt(cheapest - 1, 'cost')).toBe(cheapest);
    }),
    { numRuns: 150 },
  );
});

test('the quadratic programme is optimal and saves enough', () => {
  fc.assert(
    fc.property(
      fc.integer({ min: 1, max: 1e6 }),
      fc.constantFrom(3, 8, 8, 8, 12),
      fc.double({ min: 0, max: 1, noNaN: true }),
      (seed, count, share) => {
        const noise = matrix(count, count, seed, 0.3);
        const [couplings, linear] = [
          plus(noise, transpose(noise)),
          [...normals(count, seed + 1).map((z) => z + 1)],
        ];
        const savings = linear.map((_, item) => 2 + (seed % 2) * (item % 3));
        const needed = Math.round(share * sum(savings));
        const saved = (q) => sum(savings.filter((_, item) => q[item]));
        const value = (q) =>
          sum(linear.map((a, i) => (q[i] ? a + sum(couplings[i].filter((_, j) => q[j])) : 0)));
        const all = Array.from({ length: 2 ** count }, (_, bits) =>
          linear.map((_, item) => (bits >> item) & 1),
        ).filter((q) => saved(q) >= needed);
        const solved = solveProgramme({ linear, couplings, savings, needed });
        expect(saved(solved)).toBeGreaterThanOrEqual(needed);
        expect(value(solved)).toBeCloseTo(Math.min(...all.map(value)), 9);
      },
    ),
  );
});
