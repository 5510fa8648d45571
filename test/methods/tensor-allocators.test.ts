/** Fisher's closed form, DeltaLoss and CoopQ. */

import { describe, expect, test } from 'vitest';

import { parseFormat } from '../../src/formats/names';
import { ranksOf, sum } from '../../src/methods/allocation/allocator';
import { objectiveOf } from '../../src/methods/allocation/coopq';

import { roundedNetwork, tapGradients } from '../../src/methods/allocation/effects';
import { idealBits } from '../../src/methods/allocation/fisher';
import { bitsOf, everyWidth, lossIn } from '../../src/methods/allocation/losses';
import {
  coalitionLosses,
  coalitionsOf,
  marginals,
  shapleyMoments,
} from '../../src/methods/allocation/shapley';
import { rtnValues } from '../../src/methods/pipeline';
import { matmul, OVER_ROWS } from '../../src/tensor/algebra';
import { scoped } from '../../src/tensor/scope';
import { allocatorOf, scoringContextOf, lossWith, marketOf } from '../support/allocation';
import { expectClose } from '../support/harness';
import { plus, scaled, sumOfSquares } from '../support/linear-algebra';
import { expectRatio, matrix, roundWith } from '../support/methods';
import { referenceOf, SAMPLE } from '../support/running';
import { normals } from '../support/synthetic.mjs';

describe("Fisher's closed form", () => {
  test('meets its target on average, and leaves every tensor the same marginal loss', () => {
    const [sizes, rms, fisher] = [
      [3, 1, 8],
      [0.1, 0.5, 0.02],
      [1e-3, 1e-6, 2e-4],
    ];
    const bits = idealBits(
      sizes,
      rms.map((own, t) => Math.log2(own) + Math.log2(fisher[t]) / 2),
      4,
    );
    expect(sum(bits.map((own, t) => own * sizes[t])) / 12).toBeCloseTo(4, 12);
    for (const t of [1, 2])
      expectRatio(fisher[t] * rms[t] ** 2 * 4 ** -bits[t], fisher[0] * rms[0] ** 2 * 4 ** -bits[0], 1e-12);
  });

  test.each(['closed', 'knapsack'])(
    'by the rule %s, four times the Fisher earns a bit more, and 0.8 of the KL',
    (rule) => {
      const problem = marketOf(
        [
          [64, 64],
          [64, 64],
        ],
        everyWidth('grid4'),
        2 * (2048 + 4),
      );
      const scoreOf = (fisher) => ({
        demand: Math.log2(fisher) / 2,
        losses: [['grid4', bitsOf(parseFormat('grid4'), problem.targets[0].shape), fisher]],
      });
      const scores = { w0: scoreOf(4), w1: scoreOf(1) };
      const shares = allocatorOf({ name: 'fisher', rule }).solve(scores, problem);
      expect(shares.map(({ rate }) => rate)).toEqual([4.5, 3.5]);
      expect(
        sum(problem.targets.map(({ name, shape }, t) => lossIn(scores[name], shares[t], shape))) / 5,
      ).toBeCloseTo(0.8, 12);
    },
  );
});

describe('DeltaLoss', () => {
  const NAME = 'model.layers.0.mlp.down_proj.weight';

  /** Each weight's gradient times its error, in the model rounded to `at`. */
  async function effectsOf(context, at, format) {
    using original = await context.network.load(NAME);
    let effects;
    const see = (weight, x, gradient) => {
      if (weight !== NAME) return;
      const error = rtnValues(original, format).subtract(original);
      effects = scoped(() => [...matmul(gradient, x, OVER_ROWS).multiply(error).toArray()]);
    };
    await tapGradients(
      context,
      roundedNetwork(context, () => at),
      async () => ({ see, [Symbol.dispose]() {} }),
    );
    return effects;
  }

  const contextFor = (menu) => {
    const { folder, sequences } = referenceOf('llama');
    return scoringContextOf(folder, sequences.slice(0, 1), menu);
  };

  test('before its absolute value is the slope of the loss from the rounded weights to the original ones', async () => {
    const context = await contextFor(['uint3:block=16']);
    const [format] = context.targets[0].menu;
    using original = await context.network.load(NAME);
    const lossAt = (t) =>
      lossWith(
        roundedNetwork(context, () => format),
        [...context.sequences[0]],
        (name, weights) =>
          name === NAME ? weights.add(original.subtract(weights).multiply(t)) : weights.share(),
      );
    const slope = ((await lossAt(0.02)) - (await lossAt(-0.02))) / 0.04;
    expectRatio(-sum(await effectsOf(context, format, format)), slope, 0.01);
  });

  test.each([
    ['main', (target) => target.format],
    ['each', (_, format) => format],
    ['original', () => undefined],
  ])('with the gradients of %s, adds up their magnitudes for every format', async (gradients, roundedTo) => {
    const context = await contextFor(['uint2:block=16', 'uint5:block=16']);
    const target = context.targets.find(({ name }) => name === NAME);
    const { losses } = (await allocatorOf({ name: 'deltaloss', gradients }).score(context))[NAME];
    for (const [index, format] of target.menu.entries())
      expectRatio(
        losses[index][2],
        sum((await effectsOf(context, roundedTo(target, format), format)).map(Math.abs)),
        1e-4,
      );
  });

  test('is zero for a format that changes nothing', async () => {
    const context = await scoringContextOf(SAMPLE, [[5, 9, 200, 31]], ['e8m7:block=tensor,scaling=none']);
    expect((await allocatorOf('deltaloss').score(context))[NAME].losses[0][2]).toBe(0);
  });

  test('the scale search beats the plain signed scale, and mirrors a mirrored block', () => {
    const [rows, format] = [matrix(40, 64, 2), 'int2:scaling=signmax,scale=f32'];
    const [searched, mirrored] = [rows, scaled(rows, -1)].map((own) =>
      roundWith({ scales: 'search' }, format, own),
    );
    expect(sumOfSquares(plus(rows, searched.values, -1))).toBeLessThan(
      sumOfSquares(plus(rows, roundWith({}, format, rows).values, -1)),
    );
    expect([mirrored.codes, mirrored.scales]).toEqual([searched.codes, scaled(searched.scales, -1)]);
  });
});

describe('CoopQ', () => {
  const permutations = (items) =>
    items.length <= 1
      ? [items]
      : items.flatMap((item) =>
          permutations(items.filter((other) => other !== item)).map((rest) => [item, ...rest]),
        );
  const BLOCKS = [0, 1, 2, 3];
  const ORDERS = permutations(BLOCKS);
  const [TABLE, U] = [normals(16, 5), [0.3, -0.1, 0.8, 0.2]];
  const anyLoss = (coalition) => TABLE[parseInt(coalition, 2)];
  const linear = (coalition) => sum(U.filter((_, block) => coalition[block] === '1'));

  test("each order's changes add up to the whole, so each row of their covariance adds up to zero", () => {
    const changes = marginals(ORDERS.slice(3, 10), anyLoss);
    const { values, covariance } = shapleyMoments(changes);
    for (const row of [...changes, values])
      expect(sum(row)).toBeCloseTo(anyLoss('1111') - anyLoss('0000'), 12);
    for (const row of covariance) expect(sum(row)).toBeCloseTo(0, 12);
  });

  test('over all orders it is the Shapley value', () => {
    const factorial = (n) => (n > 1 ? n * factorial(n - 1) : 1);
    const subsets = Array.from({ length: 16 }, (_, bits) => [...bits.toString(2).padStart(4, '0')]);
    const exact = BLOCKS.map((block) =>
      sum(
        subsets
          .filter((digits) => digits[block] === '0')
          .map((digits) => {
            const size = sum(digits.map(Number));
            return (
              ((factorial(size) * factorial(3 - size)) / 24) *
              (anyLoss(digits.with(block, '1').join('')) - anyLoss(digits.join('')))
            );
          }),
      ),
    );
    expectClose(shapleyMoments(marginals(ORDERS, anyLoss)).values, exact, 1e-12);
  });

  test('an additive loss has no coupling, and a pair shares what it adds', () => {
    const { values, covariance } = shapleyMoments(marginals(ORDERS.slice(0, 2), linear));
    expect(sumOfSquares(covariance)).toBeLessThan(1e-24);
    expectClose(objectiveOf(values, covariance, 0.5).linear, U, 1e-12);
    const paired = (coalition) =>
      linear(coalition) + (coalition[0] === '1' && coalition[2] === '1' ? 0.6 : 0);
    expectClose(shapleyMoments(marginals(ORDERS, paired)).values, [0.6, -0.1, 1.1, 0.2], 1e-12);
  });

  test('with no coupling kept, it lowers the blocks of least value plus variance; and the least budget lowers all', () => {
    const { values, covariance } = shapleyMoments(
      marginals(
        ORDERS.slice(3, 10),
        (coalition) => anyLoss(coalition) + 9 * coalition.replaceAll('0', '').length,
      ),
    );
    expectClose(
      objectiveOf(values, covariance, 0.3).linear,
      values.map((value, i) => value + 0.7 * covariance[i][i]),
      1e-12,
    );
    const scores = Object.fromEntries(
      BLOCKS.map((block) => [`w${block}`, { value: values[block], covariances: covariance[block] }]),
    );
    const bitsAt = (budget) =>
      allocatorOf({ name: 'coopq', alpha: 1 })
        .solve(
          scores,
          marketOf(
            BLOCKS.map(() => [8, 64]),
            ['int2', 'int4'],
            budget,
          ),
        )
        .map(({ element }) => element.bits);
    expect(bitsAt()).toEqual(
      [...ranksOf(values.map((value, i) => value + covariance[i][i]))].map((rank) => (rank < 2 ? 2 : 4)),
    );
    expect(bitsAt(4 * (128 + 16))).toEqual([2, 2, 2, 2]);
  });

  test('coalitions that share their states have the losses of whole passes', async () => {
    const ids = [...normals(24, 2).map((z) => Math.floor(300 * Math.abs(z)))];
    const context = await scoringContextOf(SAMPLE, [ids], ['uint2', 'uint4']);
    const coalitions = [
      [3, 0, 5, 1, 4, 2],
      [3, 1, 0, 2, 5, 4],
    ].flatMap(coalitionsOf);
    const losses = await coalitionLosses(
      [1, 0].map((place) => roundedNetwork(context, ({ menu }) => menu[place])),
      context.sequences,
      coalitions,
      {},
    );
    for (const coalition of coalitions)
      expectRatio(
        losses.get(coalition),
        await lossWith(
          roundedNetwork(context, ({ menu, layer }) => menu[1 - coalition[layer]]),
          ids,
        ),
        1e-5,
      );
  });
});
