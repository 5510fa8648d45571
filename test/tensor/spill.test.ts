import { readdirSync } from 'node:fs';

import fc from 'fast-check';
import { expect, test } from 'vitest';

import { scoped } from '../../src/tensor/scope';
import { Spill } from '../../src/tensor/spill';
import { Tensor } from '../../src/tensor/tensor';
import { scratch } from '../support/harness';
import { normals } from '../support/synthetic.mjs';

test('whatever is stowed, shared and freed, each tensor keeps its values, and none is left', () => {
  const moves = fc.array(
    fc.record({
      move: fc.constantFrom('make', 'make', 'share', 'free'),
      which: fc.nat(),
      rows: fc.constantFrom(1, 3),
    }),
    { maxLength: 40 },
  );
  const folder = scratch();
  fc.assert(
    fc.property(moves, fc.constantFrom(0, 100), (steps, budget) => {
      const [before, alive] = [Tensor.live, []];
      using spill = new Spill(budget, folder);
      steps.forEach(({ move, which, rows }, step) => {
        const values = normals(4 * rows, step + 1);
        if (move === 'make' || alive.length === 0)
          alive.push([spill.stow(Tensor.of(values, { rows, columns: 4 })), values]);
        else if (move === 'share')
          alive.push([alive[which % alive.length][0].share(), alive[which % alive.length][1]]);
        else alive.splice(which % alive.length, 1)[0][0][Symbol.dispose]();
      });
      for (const [tensor, values] of alive) expect(scoped(() => tensor.add(0).toArray())).toEqual(values);
      for (const [tensor] of alive) tensor[Symbol.dispose]();
      expect(Tensor.live).toBe(before);
      // Windows lists a removed file until it is closed.
      if (process.platform !== 'win32') expect(readdirSync(folder)).toEqual([]);
    }),
  );
  expect(readdirSync(folder)).toEqual([]);
});
