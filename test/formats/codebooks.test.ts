/** The codebooks and errors that "Optimal Formats for Weight Quantisation" implies. */

import { randomGamma, randomLcg } from 'd3';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { measureDifference, relativeError } from '../../src/analysis/error';
import { quantile, studentTail } from '../../src/formats/distributions';
import { nameFormat, parseFormat } from '../../src/formats/names';
import { sum } from '../../src/methods/allocation/allocator';
import { quantizeWeight, rtnValues } from '../../src/methods/pipeline';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { huffmanLengths } from '../../src/tensor/huffman';
import { allRows } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { expectClose } from '../support/harness';
import { plus, scaled, sumOfSquares } from '../support/linear-algebra';
import { expectRatio, laplaces, matrix, roundWith, tensorOf } from '../support/methods';
import { rowsOf } from '../support/running';
import { normals } from '../support/synthetic.mjs';

const levelsOf = (format) => [...parseFormat(format).element.levels];

test.each([
  ['normal4:scaling=rms', [0.1278, 0.3863, 0.6537, 0.9377, 1.2497, 1.6089, 2.0557, 2.7102]],
  ['normal4', [0.0498, 0.1503, 0.254, 0.3636, 0.4827, 0.6176, 0.7801, 1]],
  ['laplace4:scaling=rms', [0.1286, 0.4119, 0.7389, 1.1256, 1.599, 2.2093, 3.0694, 4.5398]],
  ['laplace4', [0.0344, 0.1095, 0.1947, 0.2931, 0.4097, 0.5527, 0.7376, 1]],
  ['student4:scaling=rms', [0.1476, 0.4499, 0.7749, 1.1444, 1.5947, 2.1991, 3.1481, 5.2193]],
  ['student4', [0.0416, 0.1263, 0.2154, 0.3131, 0.4249, 0.5605, 0.738, 1]],
  ['normal3:zero=yes', [-1, -0.5477, -0.254, 0, 0.1887, 0.3923, 0.6361, 1]],
  ['normal3:scaling=signmax', [-0.6361, -0.3923, -0.1887, 0, 0.1887, 0.3923, 0.6361, 1]],
])('%s ends in its derived codepoints', (format, expected) => {
  levelsOf(format)
    .slice(-8)
    .forEach((level, index) => expect(Math.abs(level - expected[index])).toBeLessThan(1e-4));
});

test('the quantiles of the heaviest tails are those of closed forms', () => {
  for (const p of [0.001, 0.3, 0.9]) {
    expectRatio(quantile(studentTail(1), p), Math.tan(Math.PI * (p - 0.5)), 1e-8);
    expectRatio(quantile(studentTail(2), p), (2 * p - 1) / Math.sqrt(2 * p * (1 - p)), 1e-8);
  }
  expect(
    levelsOf('student8:nu=3,scaling=rms').every((level, index, all) => index === 0 || level > all[index - 1]),
  ).toBe(true);
});

const COUNT = 2 ** 21;
const gamma = randomGamma.source(randomLcg(3))(2.5, 2);
const DATA = {
  normal: () => normals(COUNT),
  laplace: () => laplaces(COUNT),
  student: () => normals(COUNT).map((z) => z * Math.sqrt(3 / gamma())),
};

function errorOf(data, format) {
  return scoped(() => {
    const weights = Tensor.of(data, { rows: data.length / 1024, columns: 1024 });
    return relativeError(measureDifference(rtnValues(weights, parseFormat(format)), weights));
  });
}

test.each([
  ['normal', [0.0975, 0.089, 0.0876, 0.092, 0.1057, 0.1077], 0.0748, 0.259],
  ['laplace', [0.1241, 0.1005, 0.0996, 0.1036, 0.1122, 0.1406], 0.0695, 0.2413],
  ['student', [0.1445, 0.1019, 0.1009, 0.1048, 0.1124, 0.146], 0.0714, 0.2473],
])('%s data has its derived errors at 4 bits', (family, errors, gridError, step) => {
  const data = DATA[family]();
  const own = `${family}4:${family === 'student' ? 'nu=5,' : ''}`;
  const formats = [
    `${own}scaling=rms,block=tensor,`,
    own,
    `${own}scaling=signmax,`,
    'nf4:',
    'e2m1:',
    'int4:',
  ];
  // Under one scale for all, Student's error rests on a few far outliers.
  formats.forEach((format, index) =>
    expectRatio(
      errorOf(data, `${format}scale=f32`),
      errors[index],
      family === 'student' && index === 0 ? 0.03 : 0.01,
    ),
  );

  // At the derived step the entropy is 4 bits, and Huffman's words take a little more.
  const counts = new Map();
  for (const value of data)
    counts.set(Math.round(value / step), (counts.get(Math.round(value / step)) ?? 0) + 1);
  const shares = [...counts.values()].map((count) => count / COUNT);
  const rate = huffmanLengths([...counts.values()]).reduce(
    (bits, length, index) => bits + length * shares[index],
    0,
  );
  expectRatio(-shares.reduce((bits, share) => bits + share * Math.log2(share), 0), 4, 0.002);
  expectRatio(errorOf(data, `grid${rate.toFixed(4)}`), gridError, 0.01);
});

test('the mean Huffman length is at least the entropy, and less than one bit more', () => {
  fc.assert(
    fc.property(fc.array(fc.integer({ min: 1, max: 1e6 }), { minLength: 2, maxLength: 80 }), (counts) => {
      const [total, lengths] = [sum(counts), huffmanLengths(counts)];
      const excess = sum(
        counts.map((count, index) => (count / total) * (lengths[index] + Math.log2(count / total))),
      );
      expect([excess > -1e-12, excess < 1, sum(lengths.map((length) => 2 ** -length))]).toEqual([
        true,
        true,
        1,
      ]);
    }),
  );
});

test.each(['student4:scale=f32', 'student3:scaling=signmax,scale=f32'])(
  "%s keeps each block's maximum",
  (format) => {
    const rows = matrix(20, 64, 1);
    roundWith({}, format, rows).values.forEach((values, row) => {
      const top = rows[row].findIndex((value) => Math.abs(value) === Math.max(...rows[row].map(Math.abs)));
      expect(values[top]).toBe(rows[row][top]);
    });
  },
);

test('negating the weights negates a signmax result', () => {
  const [rows, format] = [matrix(20, 64, 1), 'normal3:scaling=signmax'];
  expectClose(
    roundWith({}, format, scaled(rows, -1)).values.flat(),
    scaled(roundWith({}, format, rows).values, -1).flat(),
    0,
  );
});

describe('fitting to a tensor', () => {
  const rows = rowsOf(laplaces(2 ** 15), 256);
  const lossOf = (recipe, format) => sumOfSquares(plus(rows, roundWith(recipe, format, rows).values, -1));

  test("Lloyd-Max's error never rises, and ends below its start", () => {
    const losses = [0, 1, 2, 3, 5, 8, 1000].map((steps) =>
      lossOf({ codebook: { name: 'lloyd', steps } }, 'kmeans3'),
    );
    expect(losses).toEqual(losses.toSorted((a, b) => b - a));
    expect(losses.at(-1)).toBeLessThan(0.97 * losses[0]);
  });

  test('the searches for scale and shape each gain where the model of the data is wrong', () => {
    const format = 'student4:scaling=rms,block=tensor,nu=100';
    expect(lossOf({ scales: 'factor' }, format)).toBeLessThan(0.9 * lossOf({}, format));
    expect(lossOf({ scales: 'factor', codebook: 'shape' }, format)).toBeLessThan(
      0.9 * lossOf({ scales: 'factor' }, format),
    );
  });

  test.each([{ codebook: 'lloyd' }, { scales: 'factor' }, { codebook: 'shape' }])(
    'weighted by Fisher, %o serves the weights that matter',
    (recipe) => {
      const [[slot, name]] = Object.entries(recipe);
      const weightedLoss = (isWeighted) =>
        scoped(() => {
          const weights = tensorOf(rows);
          const fisher = weights.map('square').map('square');
          const { method } = resolveRecipe({ [slot]: { name, fisher: isWeighted } });
          const quantized = quantizeWeight(
            { name, weights, fisher, format: parseFormat('student3:scaling=rms,block=tensor') },
            method,
          );
          return quantized
            .decode(allRows(weights.shape))
            .subtract(weights)
            .map('square')
            .multiply(fisher)
            .reduce('sum');
        });
      expect(weightedLoss(true)).toBeLessThan(0.9 * weightedLoss(false));
    },
  );

  test('outliers are kept apart, and set no scale', () => {
    const spiked = rows.with(3, rows[3].with(7, 1024));
    const { values, scales } = roundWith({}, 'int4:block=tensor,outliers=0.001', spiked);
    expect([values[3][7], scales[0][0] < 1]).toEqual([1024, true]);
  });
});

test.each([
  'student3:block=32,scaling=signmax,nu=5',
  'grid3.25',
  'grid4:block=row',
  'kmeans4:outliers=0.001',
  'colmeans2',
  'int1:block=64',
])('%s is its own name', (name) => {
  expect(nameFormat(parseFormat(name))).toBe(name);
});
