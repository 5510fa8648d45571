/** GPTQ by column and by block, with the checks of the MR-GPTQ, MX-PTQ and LoaQ papers that bear on it. */

import { minIndex } from 'd3-array';
import { describe, expect, test } from 'vitest';

import { parseFormat } from '../../src/formats/names';
import { Hessian } from '../../src/methods/calibration/hessian';
import { gatherRoundingStats } from '../../src/methods/calibration/rounding-stats';
import { Journal } from '../../src/methods/journal';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { sweepAmong } from '../../src/methods/scales/compensated';
import { owning, scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { expectClose, onEachDevice } from '../support/harness';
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
  damped,
  expectRatio,
  inputs,
  lossUnder,
  matrix,
  meanProduct,
  roundWith,
  tensorOf,
  textbookGptq,
} from '../support/methods';

const [W, X] = [matrix(70, 48, 1), inputs(200, 48)];
const H = meanProduct(X, X);
const [GPTQ, IN_ORDER, BLOCKS] = [
  { rounding: 'gptq' },
  { rounding: { name: 'gptq', reorder: false } },
  { rounding: 'gptq-blocks' },
];

/** Rounds one column on the frozen scales of int4 in blocks of 16. */
const onScales =
  (scales, columnAt = (column) => column) =>
  (target, start) =>
    target.map(([value], row) => {
      const scale = scales[row][columnAt(start) >> 4];
      return [scale * Math.max(-8, Math.min(7, Math.round(value / scale)))];
    });

onEachDevice('GPTQ', () => {
  test('gives the weights of the inverse-Hessian form, whose errors add up to the loss', () => {
    const { values, scales } = roundWith(IN_ORDER, 'int4:block=16', W, H);
    const textbook = textbookGptq(W, damped(H), 1, onScales(scales));
    expectClose(values.flat(), textbook.values.flat(), 1e-6);
    expectRatio(lossUnder(plus(W, values, -1), damped(H)), sumOfSquares(textbook.errors), 1e-5);
  });

  test('takes the largest inputs first, each on the scale of its own block', () => {
    const order = [...H.keys()].sort((a, b) => H[b][b] - H[a][a]);
    const sorted = (rows) => rows.map((row) => order.map((column) => row[column]));
    const { values, scales } = roundWith(GPTQ, 'int4:block=16', W, H);
    expect(scales).toEqual(roundWith(IN_ORDER, 'int4:block=16', W, H).scales);
    const textbook = textbookGptq(
      sorted(W),
      damped(sorted(transpose(sorted(H)))),
      1,
      onScales(scales, (column) => order[column]),
    );
    expectClose(sorted(values).flat(), textbook.values.flat(), 1e-6);
  });
});

describe('onto any format', () => {
  const [wide, tokens] = [matrix(6, 256, 2), inputs(400, 256)];
  const hessian = meanProduct(tokens, tokens);

  test.each(['uint3', 'nvfp4', 'mxfp4', 'nf4', 'fp8:block=4x32', 'q4_1', 'q2_k', 'q3_k', 'q6_k', 'iq4_xs'])(
    '%s gains, and with a diagonal Hessian is rounding to nearest',
    (format) => {
      const lossOf = (recipe) =>
        lossUnder(plus(wide, roundWith(recipe, format, wide, hessian).values, -1), hessian);
      expect(lossOf(GPTQ)).toBeLessThan(0.9 * lossOf({}));
      const valuesBy = (recipe) => roundWith(recipe, format, wide, diagonalPart(hessian)).values.flat();
      expectClose(valuesBy(GPTQ), valuesBy({}), 0);
    },
  );
});

describe('with a search for scales', () => {
  const SEARCHING = { scales: 'search', rounding: { name: 'gptq', search: true } };
  const [wide, tokens] = [matrix(12, 256, 2), inputs(400, 256)];
  const uneven = meanProduct(tokens, tokens);
  const even = uneven.map((row, i) => row.map((value, j) => value / Math.sqrt(uneven[i][i] * uneven[j][j])));

  test.each([
    'int4:block=32',
    'uint3:block=32',
    'nvfp4',
    'nf4',
    'q5_0',
    'q5_1',
    'q2_k',
    'q4_k',
    'q6_k',
    'iq4_xs',
  ])(
    '%s gains on scales that were searched beforehand, and does not lose where a few inputs are huge',
    (format) => {
      const ratioUnder = (hessian) => {
        const lossOf = (recipe) =>
          lossUnder(plus(wide, roundWith(recipe, format, wide, hessian).values, -1), damped(hessian));
        return lossOf(SEARCHING) / lossOf({ ...SEARCHING, rounding: 'gptq' });
      };
      expect(ratioUnder(even)).toBeLessThan(0.97);
      expect(ratioUnder(uneven)).toBeLessThanOrEqual(1);
    },
  );

  test('a format with one scale for a row is rounded as without it', () => {
    const [searched, plain] = [SEARCHING, { ...SEARCHING, rounding: 'gptq' }];
    expect(roundWith(searched, 'int8', W, H).values).toEqual(roundWith(plain, 'int8', W, H).values);
  });
});

onEachDevice('the search inside the loop', () => {
  test('gives each block the candidate that the textbook loop loses least under', () => {
    const STEPS = [0.2, 0.3, 0.45, 0.7];
    const found = scoped(() => {
      using hessian = Hessian.of(tensorOf(H));
      const factor = hessian.factorize({ name: 'w' }, 0.01, { reorder: false });
      const candidates = STEPS.map((step) => ({
        scales: Tensor.zeros({ rows: 3, columns: W.length }).add(step),
      }));
      return [
        ...sweepAmong(tensorOf(W), parseFormat('int4:block=16'), candidates, factor).scales.scales.toArray(),
      ];
    });
    const chosen = W.map(() => [1, 1, 1]);
    for (const block of [0, 1, 2]) {
      const losses = STEPS.map((step) => {
        const { errors } = textbookGptq(
          W,
          damped(H),
          1,
          onScales(chosen.map((row) => row.with(block, step))),
        );
        return errors.map((row) => sumOfSquares([row.slice(0, 16 * (block + 1))]));
      });
      chosen.forEach((row, index) => (row[block] = STEPS[minIndex(losses, (own) => own[index])]));
    }
    expect(new Set(chosen.flat()).size).toBeGreaterThan(1);
    expectClose(found, chosen.flat(), 1e-6);
  });
});

describe('a block at a time', () => {
  const FORMAT = 'mxint4:block=16';
  const textbook = () => textbookGptq(W, damped(H), 16, (target) => roundWith({}, FORMAT, target).values);

  test("gives the paper's weights, however its updates are batched, and its errors add up to the loss", () => {
    const { values } = roundWith(BLOCKS, FORMAT, W, H);
    expectClose(values.flat(), textbook().values.flat(), 0);
    expectRatio(lossUnder(plus(W, values, -1), damped(H)), sumOfSquares(textbook().errors), 1e-6);
  });

  test('each block is rounded from the least-squares optimum, given the blocks before it', () => {
    const { values } = roundWith(BLOCKS, FORMAT, W, H);
    const part = (a, from, to) => a.map((row) => row.slice(from, to));
    const pull = times(part(damped(H).slice(0, 16), 16), inverse(part(damped(H).slice(16), 16)));
    const optimum = plus(part(W, 16), times(part(plus(W, values, -1), 0, 16), pull));
    expect(part(values, 16, 32)).toEqual(roundWith({}, FORMAT, part(optimum, 0, 16)).values);
  });

  test('is rounding to nearest with one run of all columns, or a Hessian that is diagonal by blocks', () => {
    const { values } = roundWith({}, FORMAT, W);
    expect(roundWith({ rounding: { name: 'gptq-blocks', blocks: 3 } }, FORMAT, W, H).values).toEqual(values);
    expect(roundWith(BLOCKS, FORMAT, W, diagonalPart(H, 16)).values).toEqual(values);
  });

  test('is plain GPTQ with blocks of one on a fixed grid', () => {
    const format = parseFormat('int4:block=1,scale=f32');
    const fit = ({ weights }) => ({ scales: Tensor.zeros(weights.shape).add(0.4) });
    const [byBlock, byColumn] = [BLOCKS, IN_ORDER].map((recipe) =>
      scoped(() => {
        using hessian = Hessian.of(tensorOf(H));
        return resolveRecipe(recipe)
          .method.rounding.round({ name: 'w', weights: tensorOf(W), format, hessian }, fit)
          .codes.toArray();
      }),
    );
    expect(byBlock).toEqual(byColumn);
  });
});

describe('a Hessian that cannot be factorized', () => {
  const weights = matrix(4, 64, 3);
  const notesFor = (hessian) => {
    const journal = new Journal();
    const { values } = roundWith(
      { rounding: { name: 'gptq', damping: 0 } },
      'int4',
      weights,
      hessian,
      journal,
    );
    return { values, notes: journal.entries.notes.get('w') };
  };

  test('gets more damping, which is recorded', () => {
    const few = matrix(8, 64, 4).map((row) => row.with(5, 0));
    const { values, notes } = notesFor(meanProduct(few, few));
    expect(notes).toEqual([expect.stringContaining('damping was raised to 0.01')]);
    expect(sumOfSquares(plus(weights, values, -1))).toBeLessThan(0.1 * sumOfSquares(weights));
  });

  test('at last gives way to rounding to nearest, which is recorded', () => {
    expect(notesFor(scaled(identity(64), 0))).toEqual({
      values: roundWith({}, 'int4', weights).values,
      notes: [expect.stringContaining('rounded to nearest')],
    });
  });

  test('is told apart from one that is not finite', async () => {
    using inputs = owning([{ quantized: Tensor.of([1, NaN]) }]);
    const site = { readers: new Map([['w', inputs[0].quantized]]), inputs, basis: [] };
    await expect(gatherRoundingStats(site, resolveRecipe(GPTQ).method, () => undefined)).rejects.toThrow(
      /The Hessian of w is NaN or Inf/,
    );
  });
});
