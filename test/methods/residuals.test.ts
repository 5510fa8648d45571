/** The exact checks of SERQ and TwinQuant. That logits stay as they were is in `transforms.test.ts`. */

import path from 'node:path';

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { sumBytes } from '../../src/checkpoint/checkpoint';
import { packedEntries } from '../../src/checkpoint/layouts/packed/schema';
import { inputsToBasis } from '../../src/formats/basis';
import { nameFormat, parseFormat } from '../../src/formats/names';
import { QuantizedWeight } from '../../src/formats/quantized';
import { partsOf } from '../../src/formats/split';
import { weightNamed } from '../../src/loading/model';
import { openModel } from '../../src/loading/open';
import { activationHooks, onlineOpsOf } from '../../src/methods/activations';
import { quantizeWeight } from '../../src/methods/pipeline';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { cayley } from '../../src/methods/tuning/optimizers';
import { mapOf, transformed, twoBranches } from '../../src/methods/tuning/twin/branches';
import { matmul } from '../../src/tensor/algebra';
import { lowRank, randomOrthogonal } from '../../src/tensor/decompositions';
import * as f from '../../src/tensor/differentiable';
import { allRows } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { engine, expectClose, scratch } from '../support/harness';
import {
  identity,
  logDeterminant,
  plus,
  scaled,
  sumOfSquares,
  times,
  trace,
  transpose,
} from '../support/linear-algebra';
import {
  arrayOf,
  columnsOf,
  expectRatio,
  expectSame,
  expectSlopes,
  FINE,
  inputs,
  matrix,
  roundWith,
  rowsFrom,
  tensorOf,
} from '../support/methods';
import { inputsOf, referenceOf, SAMPLE } from '../support/running';

const [ROWS, WIDTH, GROUP] = [6, 32, 8];
const [x, w] = [inputs(20, WIDTH), matrix(ROWS, WIDTH, 3)];
const format = parseFormat(`int4:block=${GROUP},scale=f32`);
const valuesOf = (weight) => arrayOf(weight.decode(allRows(weight.shape)));

/** What the weight amounts to, and its main matrix and factors apart. */
function withResidual(residual, input) {
  return scoped(() => {
    const { method } = resolveRecipe({ residual });
    const weight = quantizeWeight(
      { name: 'w', weights: tensorOf(w), format },
      method,
      { input },
      { residual: method.residual.outline({ rows: ROWS, columns: WIDTH }, format) },
    );
    const pieces = [new QuantizedWeight(weight.shape, weight.parts), ...weight.extras.residual];
    const integers = pieces.map(({ parts: [{ codes, scales }] }) => ({
      levels: arrayOf(codes.decode(format.element.values)),
      scales: arrayOf(scales),
    }));
    return { values: valuesOf(weight), pieces: pieces.map(valuesOf), integers, running: onlineOpsOf(weight) };
  });
}

describe('SERQ', () => {
  test('its inputs all peak at one, in the order of their former peaks', async () => {
    const { sequences, file, folder } = referenceOf('llama');
    const out = path.join(scratch(), 'out');
    await engine().quantize({
      path: folder,
      out,
      format: FINE,
      transforms: ['flatten'],
      calibration: { file },
    });
    const peaksOf = (rows) => transpose(rows).map((column) => Math.max(...column.map(Math.abs)));
    for (const module of ['self_attn.q_proj', 'self_attn.o_proj', 'mlp.down_proj']) {
      const name = `model.layers.1.${module}.weight`;
      using weight = await weightNamed(await openModel(out), name).load();
      const seen = await inputsOf(out, sequences, name);
      const peaks = peaksOf(rowsFrom(() => inputsToBasis(tensorOf(seen), weight.basis)));
      expectClose(
        peaks,
        peaks.map(() => 1),
        2e-3,
      );
      const before = peaksOf(await inputsOf(folder, sequences, name));
      const sorted = Array.from(weight.basis.at(-1)?.order ?? [], (channel) => before[channel]);
      // The order of the MLP's inner channels is folded into the projections before them.
      expect(sorted).toHaveLength(module === 'mlp.down_proj' ? 0 : before.length);
      expectClose(
        sorted,
        sorted.toSorted((a, b) => b - a),
        2e-3,
      );
    }
  });

  test('with plain rounding and whole groups, its two forms give one weight', () => {
    expectSame(
      withResidual({ name: 'slab', rank: 16 }).values,
      withResidual({ name: 'slab', rank: 16, first: false }).values,
      1e-6,
    );
  });

  test("a salient weight errs by a 196th of its group's peak at most, and the others are as without a slab", () => {
    const [{ values }, plain] = [
      withResidual({ name: 'slab', rank: GROUP }),
      roundWith({}, nameFormat(format), w).values,
    ];
    const worst = (rounded) =>
      Math.max(
        ...w.flatMap((row, i) =>
          row
            .slice(0, GROUP)
            .map(
              (value, j) => Math.abs(value - rounded[i][j]) / Math.max(...row.slice(0, GROUP).map(Math.abs)),
            ),
        ),
      );
    expect([worst(values) <= 1.001 / 196, worst(plain) > 1 / 196, worst(plain) <= 1.001 / 14]).toEqual([
      true,
      true,
      true,
    ]);
    expect(columnsOf(values, GROUP)).toEqual(columnsOf(plain, GROUP));
  });

  test('two products give what one does, and every stored bit is counted', () => {
    const {
      values,
      pieces: [main, slab],
    } = withResidual({ name: 'slab', rank: 16 });
    expectSame(
      plus(times(x, transpose(main)), times(columnsOf(x, 0, 16), transpose(slab))),
      times(x, transpose(values)),
    );
    const shape = { rows: ROWS, columns: WIDTH };
    const entries = packedEntries({
      name: 'w',
      shape,
      parts: partsOf(shape, format),
      residual: { kind: 'slab', rank: 16, format },
    });
    expect(8 * sumBytes(entries)).toBe((4 + 32 / GROUP) * ROWS * (WIDTH + 16));
  });
});

describe('TwinQuant', () => {
  const RANK = 4;
  const same = (values) => values;
  const scales = matrix(1, WIDTH, 5)[0].map(Math.exp);
  const smoothed = w.map((row) => row.map((value, j) => value * scales[j]));
  const decomposed = () => {
    const { up, down, singular } = lowRank(tensorOf(smoothed), RANK);
    return { up, down, singular, rest: tensorOf(smoothed).subtract(matmul(up, down)) };
  };
  const rankMap = (seed) => ({
    orthogonal: randomOrthogonal(RANK, seed),
    gamma: tensorOf(matrix(1, 1, seed, 0.3)),
    diagonal: tensorOf(matrix(1, RANK, seed + 1, 0.3)),
    lower: tensorOf(matrix(RANK, RANK, seed + 2, 0.3)),
  });
  const output = (map, rotation, round = same) =>
    twoBranches(
      f.matmul(tensorOf(x).divide(Tensor.of(scales)), rotation),
      transformed(decomposed(), mapOf(map), rotation),
      round,
      round,
    );

  test('with rounding off, any smoothing, rotation and map leave the output as it was', () => {
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 1e6 }), (seed) =>
        expectSame(
          rowsFrom(() => output(rankMap(seed), randomOrthogonal(WIDTH, seed))),
          times(x, transpose(w)),
          2e-4,
        ),
      ),
      { numRuns: 10 },
    );
  });

  test('the main matrix holds the singular values past the rank, whatever the rotation, and the map does not touch it', () => {
    const restUnder = (seed) =>
      rowsFrom(() => transformed(decomposed(), mapOf(rankMap(seed)), randomOrthogonal(WIDTH, 9)).rest);
    const singular = scoped(() => decomposed().singular);
    expectRatio(sumOfSquares([singular]), sumOfSquares(smoothed), 1e-5);
    expectRatio(sumOfSquares(restUnder(1)), sumOfSquares([singular.slice(RANK)]), 1e-3);
    expect(restUnder(1)).toEqual(restUnder(2));
  });

  test('a Cayley step stays orthogonal, and goes downhill', () => {
    const [start, goal] = [1, 5].map((seed) => rowsFrom(() => randomOrthogonal(8, seed)));
    const stepBy = (rate) =>
      rowsFrom(() => cayley({ value: tensorOf(start), gradient: tensorOf(scaled(goal, -1)), rate }).value);
    expectSame(times(stepBy(3), transpose(stepBy(3))), identity(8));
    expect(trace(times(transpose(goal), stepBy(0.05)))).toBeGreaterThan(
      trace(times(transpose(goal), start)) + 0.01,
    );
  });

  test("the map's determinant follows from its logarithms", () => {
    scoped(() => {
      const map = rankMap(3);
      expectClose(
        [logDeterminant(arrayOf(mapOf(map)))],
        [RANK * map.gamma.reduce('sum') + 2 * map.diagonal.reduce('sum')],
        1e-4,
      );
    });
  });

  test('with a smooth map for the rounding, gradients are those of finite differences', () => {
    const smooth = (values) => f.softCap(values, 2);
    scoped(() =>
      expectSlopes(
        [randomOrthogonal(WIDTH, 1), ...Object.values(rankMap(3))],
        ([rotation, orthogonal, gamma, diagonal, lower]) =>
          f.sum(
            f.multiply(
              output({ orthogonal, gamma, diagonal, lower }, rotation, smooth),
              tensorOf(matrix(20, ROWS, 8)),
            ),
          ),
      ),
    );
  });

  test('sums of integers, rounded again between the factors, give what a model runs', () => {
    const {
      values,
      integers: [main, up, down],
      running,
    } = withResidual({ name: 'pair', rank: RANK }, { format });
    const toIntegers = (rows, group) => {
      const scales = rows.map((row) =>
        Array.from(
          { length: row.length / group },
          (_, g) => Math.max(...row.slice(g * group, (g + 1) * group).map(Math.abs)) / 7,
        ),
      );
      return {
        scales,
        levels: rows.map((row, i) =>
          row.map((value, j) => Math.round(value / scales[i][Math.floor(j / group)])),
        ),
      };
    };
    const multiply = (a, b, group) =>
      a.levels.map((row, t) =>
        b.levels.map((weights, o) =>
          b.scales[o].reduce(
            (sum, scale, g) =>
              sum +
              scale *
                a.scales[t][g] *
                row
                  .slice(g * group, (g + 1) * group)
                  .reduce((whole, level, j) => whole + level * weights[g * group + j], 0),
            0,
          ),
        ),
      );
    const codes = toIntegers(x, GROUP);
    const expected = plus(
      multiply(codes, main, GROUP),
      multiply(toIntegers(multiply(codes, down, GROUP), RANK), up, RANK),
    );
    const hooks = activationHooks(() => running);
    const run = () => {
      const rounded = hooks.input(['w'], tensorOf(x));
      return hooks.output('w', rounded, f.linear(rounded, tensorOf(values)));
    };
    expectSame(rowsFrom(run), expected, 1e-5);
  });

  const quantized = (...set) =>
    engine().quantize({
      path: SAMPLE,
      out: path.join(scratch(), 'out'),
      method: 'twinquant',
      set: ['twin.steps=1', ...set],
      calibration: { sequences: 1, length: 64 },
    });

  test("the last rounding keeps the recipe's search for scales, and takes up the factors' errors", async () => {
    const { relativeError: usual } = await quantized();
    expect((await quantized('scales=shrink')).relativeError).toBeLessThan(0.97 * usual);
    expect((await quantized('refit=false')).relativeError).toBeGreaterThan(1.03 * usual);
  });

  test('training lowers the error of the outputs, and stores the one rotation of the stream once', async () => {
    const out = path.join(scratch(), 'out');
    await engine().quantize({
      path: SAMPLE,
      out,
      method: 'twinquant',
      set: ['twin.steps=10'],
      calibration: { sequences: 1, length: 128 },
    });
    const [{ y }] = (await engine().inspect({ path: out })).pictures.find(
      ({ title }) => title === 'Rotations and maps',
    ).series;
    expect(y.at(-1)).toBeLessThan(0.99 * y[0]);
    const stored = (await openModel(out)).weights.flatMap(({ entries }) => entries);
    expect(stored.filter(({ dimensions }) => String(dimensions) === '1,128,128')).toHaveLength(1);
  });
});
