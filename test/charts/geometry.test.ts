import { scaleLog } from 'd3';
import fc from 'fast-check';
import { expect, test } from 'vitest';

import { roundTicks } from '../../src/charts/axes';
import { exact } from '../../src/charts/numbers';
import { paretoFront, spreadLabels } from '../../src/charts/pareto';
import { tileFor, zoomed } from '../../src/charts/viewport';
import { whole } from '../../src/protocol/geometry';

const SIZE = { width: 600, height: 400 };
const share = fc.double({ min: 0, max: 1, noNaN: true });
const side = fc.integer({ min: 1, max: 200_000 });

test('any zoom stays inside the tensor, and its tile covers it in no more cells than pixels', () => {
  const steps = fc.array(fc.record({ factor: fc.constantFrom(0.3, 1.5, 8), x: share, y: share }));
  const property = fc.property(side, side, steps, (rows, columns, zooms) => {
    const shape = { rows, columns };
    const view = zooms.reduce(
      (current, { factor, ...anchor }) => zoomed(current, shape, SIZE, factor, anchor),
      whole(shape),
    );
    const { region, cell } = tileFor(view, shape, SIZE);
    for (const [start, length, pixels] of [
      ['row', 'rows', SIZE.height],
      ['column', 'columns', SIZE.width],
    ]) {
      expect(region[start]).toBeGreaterThanOrEqual(0);
      expect(region[start]).toBeLessThanOrEqual(view[start]);
      expect(region[start] + region[length]).toBeGreaterThanOrEqual(view[start] + view[length] - 1e-6);
      expect(region[start] + region[length]).toBeLessThanOrEqual(shape[length]);
      expect(region[length] / cell[length]).toBeLessThanOrEqual(pixels);
    }
  });
  fc.assert(property);
});

test('zooming into a tall tensor ends on square cells', () => {
  const shape = { rows: 50_000, columns: 500 };
  const view = zoomed(whole(shape), shape, SIZE, 1e6);
  expect([SIZE.width / view.columns, SIZE.height / view.rows]).toEqual([64, 64]);
});

test('the Pareto front drops what another point beats', () => {
  const points = [
    ['c', 8, 1],
    ['a', 4, 9],
    ['worse', 4, 10],
    ['larger', 5, 9],
  ].map(([label, x, y]) => ({ label, x, y }));
  expect(paretoFront(points).map(({ label }) => label)).toEqual(['a', 'c']);
});

test('labels that would collide move apart, and others stay', () => {
  const [a, b, far] = spreadLabels(
    [
      { x: 0, y: 50, width: 40 },
      { x: 10, y: 52, width: 40 },
      { x: 200, y: 51, width: 40 },
    ],
    12,
  );
  expect([b - a, far]).toEqual([12, 51]);
});

test('a value on hover reads back as the same F32', () => {
  fc.assert(
    fc.property(
      fc.float({ noNaN: true, noDefaultInfinity: true }),
      (value) => Math.fround(Number(exact(value).replace('−', '-'))) === value,
    ),
  );
});

test('a logarithmic axis has a tick in each of its halves, however little it spans', () => {
  const between = (min, max) => fc.double({ min, max, noNaN: true });
  fc.assert(
    fc.property(between(1, 10), between(1.5, 100), (low, span) => {
      const scale = scaleLog([low, low * span], [0, 1]);
      expect(new Set(roundTicks(scale, 6, true).map((tick) => scale(tick) < 0.5)).size).toBe(2);
    }),
    { examples: [[7.3, 2.1]] },
  );
});
