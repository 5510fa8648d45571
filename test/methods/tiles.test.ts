/** The exact checks of DiffFPQ. */

import { readFileSync } from 'node:fs';
import path from 'node:path';

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { bundledText } from '../../src/loading/text';
import { float } from '../../src/formats/elements';
import { parseFormat } from '../../src/formats/names';
import { adaptedWidth, NOISE_VARIANCE, tileFormats, WIDTH_LIMITS } from '../../src/methods/allocation/tiles';
import {
  castTiles,
  drawNoises,
  noiseOf,
  penaltyOn,
  widthsFrom,
  withNoise,
} from '../../src/methods/tuning/noise';
import { area } from '../../src/protocol/geometry';
import * as f from '../../src/tensor/differentiable';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { put } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { plus, scaled, sumOfSquares, times, transpose } from '../support/linear-algebra';
import {
  expectRatio,
  expectSame,
  expectSlopes,
  inputs,
  lossUnder,
  matrix,
  roundWith,
  rowsFrom,
  tensorOf,
} from '../support/methods';

const COUNTS = [96, 9189, 46966, 9189, 96];
const ODDS = COUNTS.map((count) => count / 65536);
const WIDTHS = { first: 6, least: 4, penalty: 0.5 };

test('sixteen fair bits give the odds of the paper, and drawing follows them', () => {
  const all = Array.from({ length: 65536 }, (_, bits) => noiseOf(bits));
  const countsIn = (noises) => [-2, -1, 0, 1, 2].map((noise) => noises.filter((own) => own === noise).length);
  expect(countsIn(all)).toEqual(COUNTS);
  expect(sumOfSquares([all]) / 65536).toBe(NOISE_VARIANCE);
  const drawn = countsIn(rowsFrom(() => drawNoises({ rows: 512, columns: 512 }, 1)).flat());
  drawn.forEach((count, place) =>
    expect(Math.abs(count - 4 * COUNTS[place])).toBeLessThan(4 * Math.sqrt(4 * COUNTS[place])),
  );
});

describe('the noise on a weight', () => {
  const [w, noises] = [matrix(8, 12, 1), rowsFrom(() => drawNoises({ rows: 8, columns: 12 }, 2))];
  const shiftAt = (width) =>
    plus(
      rowsFrom(() =>
        withNoise(tensorOf(w), Tensor.zeros({ rows: 2, columns: 3 }).add(width), tensorOf(noises)),
      ),
      w,
      -1,
    );

  test('halves with each bit, and is nothing where it drew zero', () => {
    expectSame(shiftAt(4), scaled(shiftAt(3), 0.5), 1e-5);
    expect(
      shiftAt(3)
        .flat()
        .map((shift) => shift === 0),
    ).toEqual(noises.flat().map((noise) => noise === 0));
  });

  test('has the slopes of finite differences, by the width and by its variable, with the penalty', () => {
    const loss = (widths) => {
      const error = f.subtract(withNoise(tensorOf(w), widths, tensorOf(noises)), tensorOf(w));
      return f.add(f.sum(f.multiply(error, error)), penaltyOn(widths, WIDTHS));
    };
    scoped(() => {
      expectSlopes(
        [
          tensorOf([
            [3, 3.5, 5],
            [2, 6, 4.5],
          ]),
        ],
        ([widths]) => loss(widths),
      );
      expectSlopes(
        [
          tensorOf([
            [1, 0.5, -0.5],
            [-0.8, 0.2, 0.7],
          ]),
        ],
        ([shares]) => loss(widthsFrom(shares, WIDTHS)),
      );
    });
  });

  test('costs, over all draws, its variance times the step squared times the diagonal of the Hessian', () => {
    const [small, x] = [matrix(2, 2, 3), inputs(7, 2)];
    const h = times(transpose(x), x);
    let mean = 0;
    for (let draw = 0; draw < 5 ** 4; draw++) {
      const places = [1, 5, 25, 125].map((unit) => Math.floor(draw / unit) % 5);
      const noisy = rowsFrom(() =>
        withNoise(
          tensorOf(small),
          Tensor.of([3]),
          Tensor.of(
            places.map((place) => place - 2),
            { rows: 2, columns: 2 },
          ),
        ),
      );
      mean +=
        places.reduce((chance, place) => chance * ODDS[place], 1) * lossUnder(plus(noisy, small, -1), h);
    }
    const step = Math.max(...small.flat().map(Math.abs)) / 4;
    expectRatio(mean, NOISE_VARIANCE * step ** 2 * 2 * (h[0][0] + h[1][1]), 1e-4);
  });

  test('leaves a tiny weight tiny within three steps 97.7% of the time, where uniform noise mostly would not', () => {
    const [steps, shape] = [[1, 2, 3], { rows: 256, columns: 256 }];
    const moved = scoped(() =>
      steps
        .map((seed) => drawNoises(shape, seed).equals(0).equals(0))
        .reduce((a, b) => a.multiply(b))
        .reduce('sum'),
    );
    expect(1 - moved / area(shape)).toBeCloseTo(0.977, 2);
    const spared = (width) =>
      scoped(() =>
        [1, 2, 3, 4, 5]
          .map((seed) =>
            Tensor.uniform(shape, seed)
              .max(2 ** (width - 9))
              .equals(2 ** (width - 9)),
          )
          .reduce((a, b) => a.max(b))
          .reduce('sum'),
      ) / area(shape);
    expectClose([spared(6), spared(5)], [0.487, 0.276], 0.02);
  });
});

test('square tiles round a matrix and its transpose alike, and blocks along rows do not', () => {
  const w = matrix(8, 8, 4).map((row, i) => row.map((value, j) => value * 2 ** ((i * j) % 5)));
  const commutes = (format) =>
    String(roundWith({}, format, transpose(w)).values) === String(transpose(roundWith({}, format, w).values));
  expect(['e2m1:block=4x4,scale=e8m0', 'e2m1:block=4,scale=e8m0'].map(commutes)).toEqual([true, false]);
});

test.each([3, 4, 5, 6, 7, 8, 9])(
  'every integer of %i bits is exact in the float of that width, and in the one that it is stored in',
  (width) => {
    const [exponent, mantissa] = [Math.ceil(Math.log2(width + 1)), width - 2];
    const stored = parseFormat(tileFormats(32)[WIDTH_LIMITS.filter((limit) => width > limit).length]).element;
    for (const { levels } of [float(exponent, mantissa), stored]) {
      const least = levels.find((level) => level > 0);
      expect(
        Array.from({ length: 2 ** (width - 1) }, (_, whole) => whole * least).filter(
          (value) => !levels.includes(value),
        ),
      ).toEqual([]);
    }
  },
);

test('whatever the widths, each tile comes back as its own format rounds it', () => {
  const w = matrix(12, 20, 6);
  const alone = tileFormats(4).map((format) => roundWith({}, format, w).values);
  fc.assert(
    fc.property(fc.array(fc.constantFrom(2.5, 5, 9), { minLength: 15, maxLength: 15 }), (widths) => {
      const cast = rowsFrom(() =>
        castTiles('w', tensorOf(w), Tensor.of(widths, { rows: 3, columns: 5 })).weight.decode({
          start: 3,
          end: 12,
        }),
      );
      expectSame(
        cast,
        w
          .map((row, i) =>
            row.map((_, j) => alone[[2.5, 5, 9].indexOf(widths[5 * (i >> 2) + (j >> 2)])][i][j]),
          )
          .slice(3),
      );
    }),
    { numRuns: 30 },
  );
});

test("the adaptation's width is the least of the predicted loss plus the penalty", () => {
  const cost = (width) => 0.5 * NOISE_VARIANCE * 2 ** (2 - 2 * width) * 0.3 + (1e-3 * width) / 20;
  const scan = Array.from({ length: 1000 }, (_, step) => 2 + step / 100);
  expect(adaptedWidth(0.3, 20, 1e-3, 2)).toBeCloseTo(
    scan.reduce((a, b) => (cost(b) < cost(a) ? b : a)),
    1,
  );
  expect(adaptedWidth(0, 20, 1e-3, 2)).toBe(2);
});

test('a toy model learns its text under the noise, its widths fall as the penalty rises, and it runs as stored', async () => {
  const config = put(path.join(scratch(), 'config.json'), {
    model_type: 'llama',
    vocab_size: 300,
    hidden_size: 64,
    intermediate_size: 96,
    num_hidden_layers: 1,
    num_attention_heads: 2,
  });
  const text = put(
    path.join(scratch(), 'text.md'),
    readFileSync(bundledText('evaluation'), 'utf8').slice(0, 800),
  );
  const runs = [];
  for (const penalty of [0, 0.003, 0.3]) {
    const request = {
      texts: [text],
      config,
      steps: 200,
      batch: 1,
      length: 96,
      learningRate: 0.01,
    };
    runs.push(
      await engine().train({
        ...request,
        out: path.join(scratch(), 'out'),
        widths: { first: 6, least: 2, penalty },
      }),
    );
  }
  for (const { losses } of runs)
    expect(losses.slice(-10).reduce((a, b) => a + b) / 10).toBeLessThan(0.5 * losses[0]);
  const [free, some, much] = runs.map(({ meanWidth }) => meanWidth);
  expect([free > some + 0.1, some > much + 0.1, runs[2].bitsPerWeight < runs[0].bitsPerWeight]).toEqual([
    true,
    true,
    true,
  ]);

  const { out } = runs[1];
  const { reference } = await engine().compare({
    reference: out,
    candidates: [{ path: out }],
    text: { file: text, sequences: 3, length: 96 },
  });
  expect(Math.log(reference.perplexity)).toBeLessThan(0.5 * runs[1].losses[0]);
  expect(
    (await engine().inspect({ path: out })).pictures.filter(({ kind }) => kind === 'heatmap'),
  ).toMatchObject([{ shape: { rows: 2, columns: 3 } }]);
});
