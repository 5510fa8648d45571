/** The exact checks of ROSAQ and ResQ. That logits stay as they were is in `transforms.test.ts`. */

import path from 'node:path';

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { blockRotation } from '../../src/formats/basis';
import { HALF_FLOATS } from '../../src/formats/catalogue';
import { parseFormat } from '../../src/formats/names';
import { widthOf } from '../../src/formats/split';
import { fakeQuantize, roundInput } from '../../src/methods/activations';
import { PLAIN, quantizeWeight } from '../../src/methods/pipeline';
import { mixedAxes, principalAxes } from '../../src/methods/transforms/principal';
import { eigen } from '../../src/tensor/decompositions';
import { planOf, scratch } from '../support/harness';
import { diagonalPart, identity, plus, sumOfSquares, times, transpose } from '../support/linear-algebra';
import {
  columnsOf,
  expectRatio,
  expectSame,
  inputs,
  matrix,
  roundWith,
  rowsFrom,
  subsets,
  tensorOf,
} from '../support/methods';
import { SAMPLE } from '../support/running';

const [WIDTH, WIDE] = [16, 2];
const x = inputs(200, WIDTH);
const h = times(transpose(x), x);
const w = matrix(6, WIDTH, 3);
const axes = rowsFrom(() => principalAxes(tensorOf(h)));
const values = rowsFrom(() => eigen(tensorOf(h)).values)[0];
const total = (numbers) => numbers.reduce((a, b) => a + b);

const banded = (format, wide) => ({
  along: 'columns',
  bands: [
    { format: parseFormat(format), count: WIDTH - WIDE },
    { format: parseFormat(wide), count: WIDE },
  ],
});

describe('ROSAQ', () => {
  test('its axes are orthonormal, and make the moments diagonal', () => {
    expectSame(times(transpose(axes), axes), identity(WIDTH));
    expectSame(
      times(transpose(axes), times(h, axes)),
      identity(WIDTH).map((row, i) => row.map((one) => one * values[i])),
    );
  });

  test("the output's error is each column's, weighted by its eigenvalue, and the F16 columns have next to none", () => {
    const [turned, split] = [times(w, axes), banded('uint3:block=row', HALF_FLOATS)];
    const task = () => ({ name: 'w', weights: tensorOf(turned), format: split.bands[0].format });
    const error = plus(
      turned,
      rowsFrom(() => quantizeWeight(task(), PLAIN, {}, { split }).decode({ start: 0, end: 6 })),
      -1,
    );
    const terms = transpose(error).map((column, j) => values[j] * sumOfSquares([column]));
    expectRatio(sumOfSquares(times(times(x, axes), transpose(error))), total(terms), 1e-4);
    expect(total(terms.slice(-WIDE))).toBeLessThan(1e-4 * total(terms));
  });

  test('no choice of channels holds more energy than as many components', () => {
    const most = Math.max(...Array.from(subsets(WIDTH, 3), (chosen) => total(chosen.map((j) => h[j][j]))));
    expect(total(values.slice(-3))).toBeGreaterThan(most);
  });

  test('in its basis, GPTQ gives the codes of rounding to nearest', () => {
    const [turned, moments] = [times(w, axes), times(transpose(axes), times(h, axes))];
    expectSame(moments, diagonalPart(moments));
    expect(roundWith({ rounding: 'gptq' }, 'uint3:block=8', turned, moments).codes).toEqual(
      roundWith({}, 'uint3:block=8', turned).codes,
    );
    expect(roundWith({ rounding: 'gptq' }, 'uint3:block=8', w, h).codes).not.toEqual(
      roundWith({}, 'uint3:block=8', w).codes,
    );
  });
});

describe('ResQ', () => {
  const mixed = (seed) => rowsFrom(() => mixedAxes(tensorOf(h), [WIDTH - WIDE, WIDE], seed));
  const wideOf = (basis) => columnsOf(basis, WIDTH - WIDE);
  const projector = (basis) => times(wideOf(basis), transpose(wideOf(basis)));

  test('for every seed its basis is orthogonal, and the wide band spans the top components', () => {
    fc.assert(
      fc.property(fc.nat(1e6), (seed) => {
        expectSame(times(transpose(mixed(seed)), mixed(seed)), identity(WIDTH));
        expectSame(projector(mixed(seed)), projector(axes));
      }),
      { numRuns: 10 },
    );
    expect(mixed(0)).not.toEqual(mixed(100));
  });

  test('the wide band holds the largest eigenvalues, which no channels match', () => {
    const energy = sumOfSquares(times(x, wideOf(mixed(0))));
    expectRatio(energy, total(values.slice(-WIDE)), 1e-4);
    for (const chosen of subsets(WIDTH, WIDE)) expect(total(chosen.map((j) => h[j][j]))).toBeLessThan(energy);
  });

  test('the error of a rounded input is the sum of those of its bands', () => {
    const [basis, { bands }] = [mixed(0), banded('uint4:block=row,scale=f32', 'uint8:block=row,scale=f32')];
    const rounded = rowsFrom(() =>
      roundInput(tensorOf(x), {
        basis: [blockRotation(tensorOf(basis))],
        input: { format: bands[0].format, bands },
      }),
    );
    const errors = [columnsOf(times(x, basis), 0, WIDTH - WIDE), wideOf(times(x, basis))].map((band, index) =>
      sumOfSquares(
        plus(
          band,
          rowsFrom(() => fakeQuantize(tensorOf(band), bands[index])),
          -1,
        ),
      ),
    );
    expectRatio(sumOfSquares(plus(x, rounded, -1)), total(errors), 1e-3);
  });

  test.each([
    [[], 4.5, 2],
    [['even=true'], 4, 3],
    [['share=0'], 4, 1],
  ])(
    'with %j, weights, inputs and cached heads have codes of %f bits in %i bands',
    async (set, bits, count) => {
      const { items } = await planOf(
        { path: SAMPLE, out: path.join(scratch(), 'out'), method: 'resq', set },
        {},
      );
      const [query, output] = ['q', 'o'].map((part) =>
        items.find(({ name }) => name.includes(`2.self_attn.${part}_proj`)),
      );
      for (const bands of [
        query.split.bands,
        query.outline.input.bands,
        query.outline.cache,
        output.split.bands,
        output.outline.input.bands,
      ]) {
        expect(total(bands.map((band) => band.count * band.format.element.bits)) / widthOf(bands)).toBe(bits);
        expect(bands).toHaveLength(count);
      }
    },
  );

  test('on a Llama, its bases all fold but those of the keys', async () => {
    const { items } = await planOf({ path: SAMPLE, out: path.join(scratch(), 'out'), method: 'resq' }, {});
    expect(items.flatMap(({ outline }) => outline?.fitted ?? [])).toEqual([]);
    expect(items.filter(({ outline }) => outline?.cache)).toHaveLength(6);
  });
});
