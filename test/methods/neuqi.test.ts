/** The sweep of "NeUQI: Near-Optimal Uniform Quantization Parameter Initialization", against brute force. */

import fc from 'fast-check';
import { expect, test } from 'vitest';

import { sweepZeroPoints } from '../../src/tensor/fitting';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { expectClose } from '../support/harness';
import { expectRatio, roundWith } from '../support/methods';
import { normals } from '../support/synthetic.mjs';

const codesAt = (w, s, z, levels) =>
  w.map((value) => Math.max(0, Math.min(levels - 1, Math.round(value / s + z))));

const lossAt = (w, g, s, z, levels) =>
  codesAt(w, s, z, levels).reduce((sum, code, i) => sum + g[i] * (s * (code - z) - w[i]) ** 2, 0);

/** The paper's reference: the best zero point between every two changes of a code. */
function fullSweep(w, g, s, levels) {
  const steps = w
    .flatMap((value) => Array.from({ length: levels - 1 }, (_, code) => code + 0.5 - value / s))
    .sort((a, b) => a - b);
  const ends = [steps[0] - 10, ...steps, steps.at(-1) + 10];
  const total = g.reduce((a, b) => a + b);
  return Math.min(
    ...ends.slice(1).map((end, index) => {
      const z = codesAt(w, s, (ends[index] + end) / 2, levels).reduce(
        (sum, code, i) => sum + (g[i] * (code - w[i] / s)) / total,
        0,
      );
      return lossAt(w, g, s, z, levels);
    }),
  );
}

/** By default at the one scale given. */
function sweep(w, g, widest, levels, scan = { coarse: 1, fine: 1 }) {
  return scoped(() => {
    const { scales, offsets, losses } = sweepZeroPoints(Tensor.of(w), Tensor.of(g), Tensor.of([widest]), {
      levels,
      ...scan,
    });
    const [s, offset, loss] = [scales, offsets, losses].map((tensor) => tensor.toArray()[0]);
    return { s, z: -offset / s, loss };
  });
}

const PAPER = { coarse: 64, fine: 2048 };

const blocks = fc
  .record({
    seed: fc.integer({ min: 1, max: 1e6 }),
    length: fc.integer({ min: 8, max: 40 }),
    levels: fc.constantFrom(4, 8),
  })
  .map(({ seed, length, levels }) => {
    const w = [...normals(length, seed)];
    return {
      w,
      g: [...normals(length, seed + 1).map(Math.exp)],
      levels,
      widest: (Math.max(...w) - Math.min(...w)) / (levels - 1),
    };
  });

test("the fast sweep finds the full sweep's minimum, which no point of a dense scan beats", () => {
  fc.assert(
    fc.property(blocks, fc.constantFrom(0.3, 0.7, 1), ({ w, g, levels, widest }, share) => {
      const { s, z, loss } = sweep(w, g, share * widest, levels);
      expectRatio(loss, lossAt(w, g, s, z, levels), 1e-3);
      expectRatio(loss, fullSweep(w, g, s, levels), 1e-3);
      const dense = Array.from({ length: 800 }, (_, step) => lossAt(w, g, s, step / 40 - 6, levels));
      expect(loss).toBeLessThanOrEqual(1.001 * Math.min(...dense));
    }),
  );
});

test('it is no worse than min-max, nor, with every scale tried, than any whole zero point', () => {
  fc.assert(
    fc.property(blocks, ({ w, g, levels, widest }) => {
      expect(sweep(w, g, widest, levels, PAPER).loss).toBeLessThanOrEqual(
        1.001 * lossAt(w, g, widest, -Math.round(Math.min(...w) / widest), levels),
      );
      const whole = Array.from({ length: 64 * levels }, (_, i) =>
        lossAt(w, g, (widest * (1 + (i % 64))) / 64, i >> 6, levels),
      );
      expect(sweep(w, g, widest, levels, { coarse: 64, fine: 64 }).loss).toBeLessThanOrEqual(
        1.001 * Math.min(...whole),
      );
    }),
  );
});

test('weights on a uniform grid, at any offset, come back exactly', () => {
  const weights = [Array.from({ length: 64 }, (_, i) => 0.137 + 0.25 * ((5 * i) % 8))];
  expectClose(
    roundWith({ scales: 'neuqi' }, 'uint3:offset=f32,scale=f32', weights).values[0],
    weights[0],
    1e-6,
  );
});

test('stretching and shifting the weights moves the grid along, and the size of the importance is of no account', () => {
  const [w, g] = [[...normals(32, 3)], [...normals(32, 4).map(Math.exp)]];
  const plain = sweep(w, g, 0.6, 8, PAPER);
  const shifted = w.map((value) => 4 * value + 1.5);
  const moved = sweep(
    shifted,
    g.map((value) => 8 * value),
    2.4,
    8,
    PAPER,
  );
  expectClose([moved.s, moved.z], [4 * plain.s, plain.z - 1.5 / (4 * plain.s)], 1e-4);
  expect(codesAt(shifted, moved.s, moved.z, 8)).toEqual(codesAt(w, plain.s, plain.z, 8));
});

test('uniform weights are best served by levels at the middle of equal cells', () => {
  const w = Array.from({ length: 400 }, (_, i) => (i + 0.5) / 400);
  expect(
    sweep(
      w,
      w.map(() => 1),
      0.25,
      4,
    ).z,
  ).toBeCloseTo(-0.5, 5);
  expect(
    sweep(
      w,
      w.map(() => 1),
      1 / 3,
      4,
      PAPER,
    ).s,
  ).toBeCloseTo(0.25, 2);
});
