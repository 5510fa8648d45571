/** MixLLM, and the row gradients that SHMQ shares with it. */

import { describe, expect, test } from 'vitest';

import { openPass } from '../../src/engine/allocation/scoring';
import { parseFormat } from '../../src/formats/names';
import { splitBy } from '../../src/formats/split';
import { loadText } from '../../src/loading/text';
import { ranksOf, sum } from '../../src/methods/allocation/allocator';

import { meanOverSequences, rowEffects } from '../../src/methods/allocation/effects';
import { rowSalience } from '../../src/methods/allocation/mixllm';
import { Hessian } from '../../src/methods/calibration/hessian';
import { quantizeWeight, rtnValues } from '../../src/methods/pipeline';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { matmul, OVER_ROWS } from '../../src/tensor/algebra';
import { allRows } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { ROW, Tensor } from '../../src/tensor/tensor';
import { allocatorOf, scoringContextOf, lossWith, marketOf, widthsOf } from '../support/allocation';
import { fixture } from '../support/files.mjs';
import { expectClose } from '../support/harness';
import { times, transpose } from '../support/linear-algebra';
import {
  arrayOf,
  expectRatio,
  inputs,
  lossUnder,
  matrix,
  meanProduct,
  roundWith,
  tensorOf,
} from '../support/methods';
import { referenceOf, rowsOf } from '../support/running';
import { normals } from '../support/synthetic.mjs';

const NAME = 'model.layers.0.mlp.down_proj.weight';
const MENU = ['uint4:block=16,scale=f32', 'int8:block=16,scale=f32'];

async function effectsIn(sequences, term) {
  const context = await scoringContextOf(fixture('models/llama'), sequences, MENU);
  return {
    context,
    values: [...(await meanOverSequences(context, ({ menu }) => menu[0], term)).get(NAME)],
  };
}

test("a row's effect is the slope of the loss along its error, in either of its two forms", async () => {
  const [ids] = referenceOf('llama').sequences;
  const { context, values } = await effectsIn([ids], rowEffects);
  expectClose(
    values,
    (
      await effectsIn([ids], (x, gradient, error) =>
        matmul(gradient, x, OVER_ROWS).multiply(error).pool(ROW, 'sum'),
      )
    ).values,
    1e-4,
  );
  const row = values.indexOf(Math.max(...values));
  const along = (weights) =>
    rtnValues(weights, parseFormat(MENU[0]))
      .subtract(weights)
      .multiply(Tensor.column(values.map((_, own) => Number(own === row))));
  const lossAt = (t) =>
    lossWith(context.network, ids, (name, weights) =>
      name === NAME ? weights.add(along(weights).multiply(t)) : weights.share(),
    );
  expectRatio(values[row], (await lossAt(0.5)) - (await lossAt(-0.5)), 0.01);
});

test("its square, averaged, is the error under the row's Fisher matrix; SHMQ's score is half their sum", async () => {
  const { sequences, file, folder } = referenceOf('llama');
  const gradients = await Promise.all(
    sequences.map(async (ids) =>
      rowsOf((await effectsIn([ids], (x, g) => matmul(g, x, OVER_ROWS))).values, 48),
    ),
  );
  const error = rowsOf((await effectsIn(sequences, (_x, _g, own) => own)).values, 48);
  const expected = error.map((row, i) =>
    lossUnder(
      [row],
      meanProduct(
        gradients.map((g) => g[i]),
        gradients.map((g) => g[i]),
      ),
    ),
  );
  expectClose(
    (await effectsIn(sequences, (...parts) => rowEffects(...parts).map('square'))).values,
    expected,
    1e-4,
  );

  const context = await scoringContextOf(folder, sequences, MENU);
  const text = await loadText(context.network, 'calibration', { file });
  const study = (name) =>
    openPass(
      { network: context.network, text, study: name, settings: {} },
      { signal: new AbortController().signal },
    );
  expectRatio(
    (await allocatorOf('shmq').score({ ...context, study }))[NAME].sensitivity,
    sum(expected) / 2,
    1e-4,
  );
});

test('salience takes its absolute value before the mean, and is zero with no error', () => {
  const [a, b, none] = scoped(() => rowSalience(Tensor.of([0.1, -0.1, 0])).toArray());
  expect([((a + b) / 2).toFixed(6), none]).toEqual(['0.100000', 0]);
});

test('exactly the share asked for is wide, by one ranking, and stays so as the share grows', () => {
  const scores = {
    w0: { saliency: [...normals(30, 1)] },
    w1: { saliency: [...normals(17, 2).map((z) => z + 1)] },
  };
  const ranks = [...ranksOf([...scores.w0.saliency, ...scores.w1.saliency])];
  for (const share of [0, 0.1, 0.2, 0.5, 1]) {
    const [first, second] = allocatorOf({ name: 'mixllm', share }).solve(
      scores,
      marketOf(
        [
          [30, 16],
          [17, 32],
        ],
        MENU,
      ),
    );
    expect([...widthsOf(first, 30), ...widthsOf(second, 17)]).toEqual(
      ranks.map((rank) => (rank >= 47 - Math.floor(47 * share) ? 8 : 4)),
    );
  }
});

describe('a weight of two kinds of row', () => {
  const [W, X] = [matrix(10, 48, 1), inputs(100, 48)];
  const H = meanProduct(X, X);
  const KINDS = [0, 1, 0, 0, 1, 1, 0, 0, 0, 1];
  const split = (menu) => splitBy('rows', menu.map(parseFormat), KINDS);
  const quantize = (recipe, menu) =>
    quantizeWeight(
      { name: 'w', weights: tensorOf(W), format: parseFormat(menu[0]), hessian: Hessian.of(tensorOf(H)) },
      resolveRecipe(recipe).method,
      {},
      { split: split(menu) },
    );

  test('is each row rounded alone at its width, in any band that is read', () => {
    const recipe = { method: 'mixllm' };
    const alone = W.map((row, i) => roundWith(recipe, MENU[KINDS[i]], [row], H).values[0]);
    for (const [start, end] of [
      [0, 10],
      [1, 2],
      [3, 9],
    ])
      expectClose(
        scoped(() => quantize(recipe, MENU).decode({ start, end }).toArray()),
        alone.slice(start, end).flat(),
        1e-5,
      );
  });

  /** Adding an integer to these bits, and reading them as a float, converts it. */
  function converted(integer) {
    return new Float32Array(Int32Array.of(0x4b400000 + integer).buffer)[0] - 12582912;
  }

  test("the kernel's integer product is exactly that of the decoded operands", () => {
    const menu = ['uint4:block=16,scale=e8m0,rule=ceil', 'int8:block=16,scale=e8m0,rule=ceil'];
    scoped(() => {
      const weight = quantize({}, menu);
      const input = quantizeWeight({
        name: 'x',
        weights: tensorOf(X.slice(0, 5)),
        format: parseFormat(menu[1]),
      });
      const integersOf = ({ parts }) =>
        parts.flatMap(({ codes, scales, zeros, format }) =>
          arrayOf(codes.decode(format.element.values)).map((row, i) => ({
            scales: arrayOf(scales)[i],
            integers: row.map((code, j) => code - (zeros ? arrayOf(zeros)[i][j >> 4] : 0)),
          })),
        );
      const rows = integersOf(weight);
      expect(
        Math.max(...rows.slice(0, 6).flatMap(({ integers }) => integers.map(Math.abs))),
      ).toBeLessThanOrEqual(15);
      const dot = (a, b) =>
        sum(
          a.scales.map(
            (scale, group) =>
              scale *
              b.scales[group] *
              converted(
                sum(
                  a.integers
                    .slice(16 * group, 16 * group + 16)
                    .map((value, j) => value * b.integers[16 * group + j]),
                ),
              ),
          ),
        );
      const products = integersOf(input).map((token) =>
        W.map((_, row) => dot(token, rows[weight.extras.rowOrder.indexOf(row)])),
      );
      expect(products).toEqual(
        times(
          arrayOf(input.decode(allRows(input.shape))),
          transpose(arrayOf(weight.decode(allRows(weight.shape)))),
        ),
      );
    });
  });

  test('that conversion holds up to 2^22, twice what a group of 128 can reach', () => {
    const peak = Math.max(...parseFormat('int8').element.levels.map(Math.abs));
    expect(128 * peak * peak).toBe(2 ** 21);
    let wrong = 0;
    const [words, floats] = [new Int32Array(1)].flatMap((own) => [own, new Float32Array(own.buffer)]);
    for (let integer = -(2 ** 22); integer <= 2 ** 22; integer++)
      wrong += Number(((words[0] = 0x4b400000 + integer), floats[0] - 12582912) !== integer);
    expect([
      wrong,
      converted(2 ** 22 + 1) === 2 ** 22 + 1,
      converted(-(2 ** 22) - 1) === -(2 ** 22) - 1,
    ]).toEqual([0, false, false]);
  });
});
