/** SliM-LLM, CMPQ and SHMQ, which give each input channel its width. */

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { pivotsOf } from '../../src/analysis/metrics';
import { packedWriter } from '../../src/checkpoint/layouts/packed/writer';
import { fromBasis, toBasis } from '../../src/formats/basis';
import { atWidth, parseFormat } from '../../src/formats/names';
import { reorderingOf, splitBy } from '../../src/formats/split';
import { fixBlockScales, runningHooks } from '../../src/methods/activations';
import { ranksOf, sum } from '../../src/methods/allocation/allocator';
import { channelWidths } from '../../src/methods/allocation/cmpq';
import { elementScores, wideShares } from '../../src/methods/allocation/shmq';
import { divergences, groupRanks, groupWidths } from '../../src/methods/allocation/slim';
import { hessianOf } from '../../src/methods/calibration/hessian';
import { quantizeWeight } from '../../src/methods/pipeline';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { ascending, ones } from '../../src/tensor/algebra';
import { clusterRows } from '../../src/tensor/fitting';
import { allRows } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { allocatorOf, marketOf, widthsOf } from '../support/allocation';
import { expectClose } from '../support/harness';
import {
  diagonalPart,
  identity,
  inverse,
  plus,
  scaled,
  sumOfSquares,
  times,
  transpose,
} from '../support/linear-algebra';
import {
  arrayOf,
  damped,
  expectRatio,
  inputs,
  laplaces,
  lossUnder,
  matrix,
  meanProduct,
  roundWith,
  tensorOf,
  textbookGptq,
} from '../support/methods';
import { rowsOf, softmax } from '../support/running';
import { normals } from '../support/synthetic.mjs';

const [W, X] = [matrix(12, 48, 1), inputs(120, 48)];
const H = meanProduct(X, X);
const count = (values, wanted) => [...values].filter((value) => value === wanted).length;

describe('SliM-LLM', () => {
  test('moving bits keeps their sum, and their order by salience', () => {
    const saliency = [...normals(9 * 4, 3)];
    const ranks = groupRanks(saliency, 4);
    const bySalience = (widths) =>
      [...widths.keys()]
        .sort((a, b) => sum(saliency.slice(4 * a, 4 * a + 4)) - sum(saliency.slice(4 * b, 4 * b + 4)))
        .map((group) => widths[group]);
    for (let moved = 0; moved <= 4; moved++) {
      const widths = [...groupWidths(ranks, moved)];
      expect([sum(widths), count(widths, 0), bySalience(widths)]).toEqual([9, moved, widths.toSorted()]);
    }
  });

  test('the incremental search gives the KL of each candidate built afresh', () => {
    const rounded = ['int1:block=8', 'uint2:block=8', 'uint3:block=8'].map(
      (format) => roundWith({}, format, scaled(W, 0.1)).values,
    );
    const ranks = Uint32Array.of(2, 0, 5, 1, 4, 3);
    const outputs = (weights) => times(X, transpose(weights)).map(softmax);
    const expected = [0, 1, 2, 3].map((moved) => {
      const q = outputs(
        W.map((row, i) => row.map((_, j) => rounded[groupWidths(ranks, moved)[j >> 3]][i][j])),
      );
      return (
        sum(
          outputs(scaled(W, 0.1)).flatMap((p, token) => p.map((own, i) => own * Math.log(own / q[token][i]))),
        ) / X.length
      );
    });
    expectClose(
      scoped(() => divergences(tensorOf(X), tensorOf(scaled(W, 0.1)), rounded.map(tensorOf), ranks)),
      expected,
      1e-4,
    );
  });

  test('a pivot is the first entry of the inverse of what remains of the Hessian', () => {
    const squaredPivots = (h) => scoped(() => pivotsOf(tensorOf(h), 'w').map('square').toArray());
    expectClose(
      squaredPivots(H),
      H.map(
        (_, j) =>
          inverse(
            damped(H)
              .slice(j)
              .map((row) => row.slice(j)),
          )[0][0],
      ),
      1e-5,
    );
    expectClose(
      squaredPivots(diagonalPart(H)),
      damped(H).map((row, j) => 1 / row[j]),
      1e-5,
    );
  });

  test('with a diagonal Hessian no column changes a later one; with a full one, it is GPTQ on scales fitted as it goes', () => {
    const [recipe, format] = [{ rounding: { name: 'gptq-blocks', inside: true } }, 'int4:block=16'];
    expect(roundWith(recipe, format, W, diagonalPart(H)).values).toEqual(roundWith({}, format, W).values);
    const { values, scales } = roundWith(recipe, format, W, H);
    const round = (target, column) =>
      target.map(([value], row) => [
        scales[row][column >> 4] * Math.max(-8, Math.min(7, Math.round(value / scales[row][column >> 4]))),
      ]);
    expectClose(values.flat(), textbookGptq(W, damped(H), 1, round).values.flat(), 1e-6);
  });

  test('the range search loses nothing, keeps the zero points, and heeds salience only if asked to', () => {
    const rows = rowsOf(laplaces(4096), 64);
    const fit = (scales) =>
      scoped(() => {
        const [part] = quantizeWeight(
          { name: 'w', weights: tensorOf(rows), format: parseFormat('uint2:scale=f32') },
          resolveRecipe({ scales }).method,
        ).parts;
        return { zeros: part.zeros.toArray(), scales: part.scales.toArray() };
      });
    const [plain, searched] = [fit('minmax'), fit('range')];
    expect(searched.zeros).toEqual(plain.zeros);
    const lossAt = (row, scale) =>
      sumOfSquares(
        rows[row].map(
          (w) =>
            w -
            scale * (Math.max(0, Math.min(3, Math.round(w / scale) + plain.zeros[row])) - plain.zeros[row]),
        ),
      );
    for (const row of rows.keys())
      expectRatio(
        lossAt(row, searched.scales[row]),
        Math.min(
          ...Array.from({ length: 101 }, (_, step) => lossAt(row, (0.9 + step / 500) * plain.scales[row])),
        ),
        1e-4,
      );
    expect(fit({ name: 'range', salient: 50 }).scales).not.toEqual(searched.scales);
  });

  test('bands of columns make up for each other as the columns within them do', () => {
    const split = splitBy(
      'columns',
      ['int2:block=16', 'int5:block=16'].map(parseFormat),
      W[0].map((_, j) => Number(j < 16)),
    );
    const lossOf = (hessian) =>
      scoped(() => {
        const task = {
          name: 'w',
          weights: tensorOf(W),
          format: split.bands[0].format,
          hessian: hessianOf(tensorOf(hessian)),
        };
        const quantized = quantizeWeight(task, resolveRecipe({ rounding: 'gptq' }).method, {}, split);
        return lossUnder(
          plus(W, arrayOf(fromBasis(quantized.decode(allRows(quantized.shape)), quantized.basis)), -1),
          H,
        );
      });
    expect(lossOf(H)).toBeLessThan(
      0.9 * lossOf(H.map((row, i) => row.map((value, j) => (i < 16 === j < 16 ? value : 0)))),
    );
  });

  test('each band is packed at its own width, right after those before it', () => {
    const split = splitBy(
      'columns',
      ['int1:block=16', 'int3:block=16'].map(parseFormat),
      W[0].map((_, j) => Number(j < 16)),
    );
    scoped(() => {
      const quantized = quantizeWeight(
        { name: 'w', weights: tensorOf(W), format: split.bands[0].format },
        undefined,
        {},
        split,
      );
      const [bytes] = packedWriter.serialize(quantized);
      expect(bytes.length).toBe((12 * 16 * (1 + 1 + 3)) / 8);
      expect(
        Tensor.unpack(bytes.subarray((12 * 32) / 8), { bits: 3 }, { rows: 12, columns: 16 }).toArray(),
      ).toEqual(quantized.parts[1].codes.toArray());
    });
  });
});

describe('CMPQ', () => {
  const norms = [...normals(576, 4).map(Math.exp)];
  const widthsAt = (bits, values = norms) =>
    [...channelWidths(ranksOf(values), bits - 3)].map((width) => width + 2);

  test('any mean width is met to within a channel', () => {
    expect([
      count(widthsAt(3), 2),
      count(widthsAt(3), 4),
      count(widthsAt(3.5), 4),
      count(widthsAt(2.25), 2),
    ]).toEqual([6, 6, 288, 432]);
    for (let bits = 2; bits <= 4; bits += 1 / 32)
      expect(Math.abs(sum(widthsAt(bits)) / 576 - bits)).toBeLessThanOrEqual(1 / 576);
  });

  test('a width never falls as the norm or the budget rises, and the unit of the norms is of no account', () => {
    const byNorm = [...ascending(norms)].map((channel) => widthsAt(2.6)[channel]);
    expect(byNorm).toEqual(byNorm.toSorted());
    for (const [less, more] of [
      [2.2, 2.9],
      [2.9, 3.1],
      [3.1, 3.8],
    ])
      expect(widthsAt(less).every((width, channel) => width <= widthsAt(more)[channel])).toBe(true);
    expect(
      widthsAt(
        3,
        norms.map((norm) => 7 * norm),
      ),
    ).toEqual(widthsAt(3));
  });

  test('the clustering is the best of all splits, and each centre is the mean of its members', () => {
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 1e6 }), (seed) => {
        const values = [...normals(12, seed)].sort((a, b) => a - b);
        const errorOf = (run) => sumOfSquares(run.map((value) => value - sum(run) / run.length));
        const best = (rest, runs) =>
          runs === 1
            ? errorOf(rest)
            : Math.min(
                ...rest
                  .slice(runs - 1)
                  .map((_, cut) => errorOf(rest.slice(0, cut + 1)) + best(rest.slice(cut + 1), runs - 1)),
              );
        const centres = [
          ...scoped(() => clusterRows(Tensor.of(values), ones({ rows: 1, columns: 12 }), 4).toArray()),
        ];
        const members = centres.map((centre) =>
          values.filter((value) =>
            centres.every((other) => Math.abs(value - centre) <= Math.abs(value - other)),
          ),
        );
        expectRatio(sum(members.map(errorOf)), best(values, 4), 1e-6);
        expectClose(
          centres,
          members.map((run) => sum(run) / run.length),
          1e-6,
        );
      }),
    );
  });

  test("each weight takes the nearest of its own column's centres", () => {
    const rows = matrix(90, 7, 5);
    transpose(roundWith({}, 'colmeans3', rows).values).forEach((column, j) => {
      const centres = [...new Set(column)];
      expect(centres).toHaveLength(8);
      column.forEach((value, i) =>
        expect(Math.abs(value - rows[i][j])).toBe(
          Math.min(...centres.map((centre) => Math.abs(centre - rows[i][j]))),
        ),
      );
    });
  });

  test('both kinds of outlier come back bit for bit, apart from each other, and the rest gains by their absence', () => {
    const rows = rowsOf(
      laplaces(64 * 48).map((value) => Math.round(64 * value) / 64),
      48,
    );
    const solve = (format) =>
      allocatorOf({ name: 'cmpq', kept: 0.05 }).solve(
        { w0: { saliency: norms.slice(0, 48) } },
        marketOf(
          [[64, 48]],
          [2, 3, 4].map((bits) => atWidth(format, bits)),
        ),
      )[0];
    const roundTo = (split) =>
      scoped(() => {
        const quantized = quantizeWeight(
          { name: 'w', weights: tensorOf(rows), format: split.bands[0].format },
          resolveRecipe({ outliers: 'worst' }).method,
          {},
          split,
        );
        const error = plus(
          arrayOf(fromBasis(quantized.decode(allRows(quantized.shape)), quantized.basis)),
          rows,
          -1,
        );
        return {
          error,
          places: [...(quantized.extras.outliers?.places ?? [])].map((place) => [
            Math.floor(place / 48),
            split.order[place % 48],
          ]),
        };
      });
    const split = solve('colmeans3:outliers=0.01');
    const [trial, { error, places }] = [roundTo(solve('colmeans3')), roundTo(split)];
    const kept = [...widthsOf(split, 48).keys()].filter((column) => widthsOf(split, 48)[column] === 16);
    expect([kept.length, places.length, places.some(([, column]) => kept.includes(column))]).toEqual([
      2,
      30,
      false,
    ]);
    expect(
      sumOfSquares([
        ...places.map(([row, column]) => error[row][column]),
        ...error.flatMap((row) => kept.map((column) => row[column])),
      ]),
    ).toBe(0);
    expect(sumOfSquares(error)).toBeLessThanOrEqual(
      sumOfSquares(trial.error) - sumOfSquares(places.map(([row, column]) => trial.error[row][column])),
    );
    // With uncorrelated inputs, the error of the outputs is that of each column times its norm.
    const h = identity(48).map((row, j) => row.map((value) => value * norms[j] ** 2));
    expectRatio(
      lossUnder(error, h),
      sum(transpose(error).map((column, j) => norms[j] ** 2 * sumOfSquares(column))),
      1e-9,
    );
  });
});

describe('SHMQ', () => {
  test('shares meet their target on average, whatever the unit of the scores, and none passes one', () => {
    expectClose(wideShares([3, 1], [1, 3], 0.2, 0.125), [0.175, 0.275], 1e-12);
    expectClose(wideShares([3, 1], [50, 150], 0.2, 0.125), [0.175, 0.275], 1e-12);
    const capped = wideShares([20, 1, 5], [1, 1000, 0], 0.2, 0.125);
    expect([capped[1], capped[2]]).toEqual([1, 0.125]);
    expect((20 * capped[0] + 1 + 5 * 0.125) / 26).toBeCloseTo(0.2, 12);
  });

  test("an element's score is the least that its error can cost, with the rest of its row free", () => {
    const [h, error] = [damped(H, 0.1), matrix(2, 48, 6)];
    const scores = scoped(() => arrayOf(elementScores(tensorOf(error), tensorOf(H), 0.1)));
    for (const j of [0, 17, 47]) {
      const others = (row) => row.filter((_, k) => k !== j);
      const [free] = times(
        [others(h[j]).map((value) => -error[1][j] * value)],
        inverse(others(h).map(others)),
      );
      expectRatio(scores[1][j], lossUnder([free.toSpliced(j, 0, error[1][j])], h) / 2, 1e-4);
    }
  });

  const score = {
    saliency: [...normals(48, 7)],
    magnitudes: [...normals(48, 8).map(Math.exp)],
    sensitivity: 1,
  };
  const [split] = allocatorOf({ name: 'shmq', share: 1 / 3 }).solve(
    { w0: score },
    marketOf([[12, 48]], ['int4:block=8', 'int8:block=8']),
  );

  test('the score alone picks the wide channels, each set is sorted by magnitude, and the order changes no product', () => {
    expect(widthsOf(split, 48)).toEqual([...ranksOf(score.saliency)].map((rank) => (rank >= 32 ? 8 : 4)));
    for (const set of [split.order.slice(0, 32), split.order.slice(32)].map((own) =>
      [...own].map((channel) => score.magnitudes[channel]),
    ))
      expect(set).toEqual(set.toSorted((a, b) => a - b));
    const [x, w] = [X, W].map((rows) => rows.map((row) => row.map(Math.round)));
    const sorted = (rows) => scoped(() => arrayOf(toBasis(tensorOf(rows), reorderingOf(split))));
    expect(times(sorted(x), transpose(sorted(w)))).toEqual(times(x, transpose(w)));
  });

  test("with static scales a token's codes do not depend on the others, and no calibration value saturates", () => {
    const basis = reorderingOf(split);
    const input = scoped(() =>
      fixBlockScales(
        parseFormat('int8:block=8,scale=f32'),
        [tensorOf(X.slice(0, 50)), tensorOf(X.slice(50))],
        basis,
      ),
    );
    const rounded = (rows) =>
      scoped(() => arrayOf(runningHooks(() => ({ basis, input })).input(['w'], tensorOf(rows))));
    expect(rounded(X.slice(7, 8))).toEqual(rounded(X).slice(7, 8));
    const steps = plus(rounded(X), X, -1).flatMap((row) =>
      row.map((error, channel) => Math.abs(error) / input.scales[split.order.indexOf(channel) >> 3]),
    );
    expect(Math.max(...steps)).toBeCloseTo(0.5, 3);
  });
});
