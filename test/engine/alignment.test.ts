import { expect, test } from 'vitest';

import { refold } from '../../src/loading/alignment';
import { held, readAll } from '../../src/tensor/matrix';
import { arrayOf, expectSame, matrix, tensorOf } from '../support/methods';

const original = matrix(64, 8, 1);
const folded = original.map((row, down) => row.map((value, across) => value * (1 + down / 20) * 2 ** across));

async function scaledBack(rows) {
  using source = tensorOf(rows);
  using goal = tensorOf(original);
  using view = await refold(held(source), held(goal));
  using values = await readAll(view.values);
  return arrayOf(values);
}

test('scales of rows and columns are taken out again', async () => {
  expectSame(await scaledBack(folded), original, 1e-2);
});

test('a column that was rounded to almost nothing is not blown up', async () => {
  const sizes = original.map(([first]) => Math.abs(first));
  const least = sizes.indexOf(Math.min(...sizes));
  const back = await scaledBack(
    folded.map((row, down) => row.with(0, down === least ? Math.sign(row[0]) : 0)),
  );
  expect(Math.max(...back.map(([first]) => Math.abs(first)))).toBeLessThan(Math.max(...sizes));
});
