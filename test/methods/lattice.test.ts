/** The search for points of a lattice, against trying every point with every choice of signs. */

import { min, range, sum } from 'd3';
import { expect, test } from 'vitest';

import { latticeNamed } from '../../src/formats/lattices';
import { searchLattice } from '../../src/tensor/fitting';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { times } from '../support/linear-algebra';
import { damped, matrix, meanProduct, roundWith } from '../support/methods';
import { rowsOf } from '../support/running';
import { normals } from '../support/synthetic.mjs';

const NAMES = ['iq1_s', 'iq1_m', 'iq2_xxs', 'iq2_xs', 'iq2_s', 'iq3_xxs', 'iq3_s'];

/** The least loss of eight weights. */
function leastLoss(x, weights, scale, points, { dimensions, signs }) {
  const isAllowed = (minuses) => signs === 'free' || minuses.toString(2).replaceAll('0', '').length % 2 === 0;
  const choices = signs === 'fixed' ? [0] : range(256).filter(isAllowed);
  const lossOf = (point, first, minuses) =>
    sum(
      point,
      (level, j) =>
        weights[first + j] * (x[first + j] - scale * level * ((minuses >> (first + j)) & 1 ? -1 : 1)) ** 2,
    );
  return min(choices, (minuses) =>
    sum(range(0, 8, dimensions), (first) => min(points, (point) => lossOf(point, first, minuses))),
  );
}

test.each(NAMES)('%s: no scale, point or sign does better than those found', (name) => {
  const lattice = latticeNamed(name);
  const all = rowsOf(lattice.points, lattice.dimensions);
  const sets = range(lattice.sets).map((set) =>
    all.slice((set * all.length) / lattice.sets, ((set + 1) * all.length) / lattice.sets),
  );
  // One group has an odd count of minuses, and one an even count.
  const x = [...normals(16, 1)].map((z, j) => Math.abs(z) * ([1, 4, 6, 9, 15].includes(j) ? -1 : 1));
  const weights = [...normals(16, 2)].map(Math.exp);
  const scales = [0.8, 1.3].map((ratio) =>
    Math.fround(ratio / Math.sqrt(sum(lattice.points, (level) => level ** 2) / lattice.points.length)),
  );
  const found = scoped(() => {
    const own = searchLattice(
      Tensor.of(x),
      { importance: Tensor.of(weights) },
      lattice,
      scales.map((scale) => Tensor.of([scale])),
    );
    return { scale: own.scales.reduce('first'), levels: own.levels.toArray() };
  });
  const blockLoss = (scale, points) =>
    sum([0, 8], (first) =>
      leastLoss(x.slice(first, first + 8), weights.slice(first, first + 8), scale, points, lattice),
    );
  const best = min(scales, (scale) => min(sets, (points) => blockLoss(scale, points)));
  expect(sum(x, (value, j) => weights[j] * (value - found.scale * found.levels[j]) ** 2) / best).toBeCloseTo(
    1,
    4,
  );
});

// Inputs in a few directions, with a little of every other.
const x = times(matrix(96, 64, 3), matrix(64, 512, 4));
const hessian = damped(meanProduct(x, x), 0.05);

test.each(NAMES)(
  "%s: GPTQ leaves less of an output's error than rounding under the same importance",
  (name) => {
    const weights = matrix(4, 512, 5);
    const errorOf = (rounding) => {
      const { values } = roundWith({ rounding }, name, weights, hessian);
      return sum(weights, (row, i) =>
        sum(x, (token) => sum(row, (value, j) => (value - values[i][j]) * token[j]) ** 2),
      );
    };
    expect(errorOf('gptq')).toBeLessThan(0.6 * errorOf('nearest'));
  },
);
