/** The search for points of a lattice, against trying every point with every choice of signs. */

import { min, range, sum } from 'd3';
import { expect, test } from 'vitest';

import { latticeNamed } from '../../src/formats/lattices';
import { searchLattice } from '../../src/tensor/fitting';

import { times } from '../support/linear-algebra';
import { damped, matrix, meanProduct, roundWith, rowsFrom, tensorOf } from '../support/methods';
import { rowsOf } from '../support/running';

const NAMES = ['iq1_s', 'iq1_m', 'iq2_xxs', 'iq2_xs', 'iq2_s', 'iq3_xxs', 'iq3_s'];

const BLOCKS = 12;

/** The least loss of eight weights. Signs that differ from the weights' own in two places or more cannot be the best. */
function leastLoss(x, weights, scale, points, { dimensions, signs }) {
  const own = x.map((value) => (signs !== 'fixed' && value < 0 ? -1 : 1));
  const isOdd = signs === 'even' && own.reduce((a, b) => a * b) < 0;
  const choices = isOdd ? range(8).map((turned) => own.with(turned, -own[turned])) : [own];
  const lossOf = (point, first, chosen) =>
    sum(point, (level, j) => weights[first + j] * (x[first + j] - scale * level * chosen[first + j]) ** 2);
  return min(choices, (chosen) =>
    sum(range(0, 8, dimensions), (first) => min(points, (point) => lossOf(point, first, chosen))),
  );
}

test.each(NAMES)('%s: the shortlists lose little against trying every scale, point and sign', (name) => {
  const lattice = latticeNamed(name);
  const all = rowsOf(lattice.points, lattice.dimensions);
  const sets = range(lattice.sets).map((set) =>
    all.slice((set * all.length) / lattice.sets, ((set + 1) * all.length) / lattice.sets),
  );
  const blocks = matrix(BLOCKS, 16, 1);
  const weights = matrix(BLOCKS, 16, 2, 0.5).map((row) => row.map(Math.exp));
  const typical = Math.sqrt(sum(lattice.points, (level) => level ** 2) / lattice.points.length);
  const scales = [0.8, 1.1].map((ratio) => Math.fround(ratio / typical));
  const found = rowsFrom(() => {
    const candidates = scales.map((scale) => tensorOf(blocks.map(() => [scale])));
    const own = searchLattice(tensorOf(blocks), { importance: tensorOf(weights) }, lattice, candidates);
    return own.levels.multiply(own.scales);
  });
  const lossOf = (x, block, scale, points) =>
    sum([0, 8], (first) =>
      leastLoss(x.slice(first, first + 8), weights[block].slice(first, first + 8), scale, points, lattice),
    );
  const least = sum(blocks, (x, block) =>
    min(scales, (scale) => min(sets, (points) => lossOf(x, block, scale, points))),
  );
  const loss = sum(blocks, (x, block) =>
    sum(x, (value, j) => weights[block][j] * (value - found[block][j]) ** 2),
  );
  expect(loss / least).toBeGreaterThan(0.9999);
  expect(loss / least).toBeLessThan(1.03);
});

/** Each run of neighbours is a point, whatever order the columns were rounded in. */
function expectPoints(name, values, scales) {
  const { points, dimensions, signs } = latticeNamed(name);
  const known = new Set(rowsOf(points, dimensions).map(String));
  const length = values[0].length / scales[0].length;
  const levels = values.flatMap((row, i) =>
    row.map((value, j) => Math.round((8 * value) / scales[i][Math.floor(j / length)]) / 8),
  );
  const unsigned = signs === 'fixed' ? levels : levels.map(Math.abs);
  expect(rowsOf(unsigned, dimensions).filter((point) => !known.has(String(point)))).toEqual([]);
  if (signs === 'even')
    expect(rowsOf(levels, 8).filter((group) => group.reduce((a, b) => a * b) < 0)).toEqual([]);
}

// Inputs in a few directions, with a little of every other.
const x = times(matrix(96, 64, 3), matrix(64, 512, 4));
const hessian = damped(meanProduct(x, x), 0.05);

test.each(NAMES)(
  "%s: GPTQ leaves less of an output's error than rounding under the same importance",
  (name) => {
    const weights = matrix(4, 512, 5);
    const errorOf = (rounding) => {
      const { values, scales } = roundWith({ rounding }, name, weights, hessian);
      expectPoints(name, values, scales);
      return sum(weights, (row, i) =>
        sum(x, (token) => sum(row, (value, j) => (value - values[i][j]) * token[j]) ** 2),
      );
    };
    expect(errorOf('gptq')).toBeLessThan(0.6 * errorOf('nearest'));
  },
);
