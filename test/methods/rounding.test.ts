import fc from 'fast-check';
import { expect, test } from 'vitest';

import { parseFormat } from '../../src/formats/names';
import { quantizeWeight } from '../../src/methods/pipeline';
import { readAll } from '../../src/tensor/matrix';
import { Tensor } from '../../src/tensor/tensor';
import { formats } from '../support/arbitraries';
import { fixture, loadTensors, valuesOf } from '../support/files.mjs';
import { expectClose, onEachDevice } from '../support/harness';
import { normals } from '../support/synthetic.mjs';

async function round(weights, columns, format) {
  using source = Tensor.of(weights, { rows: weights.length / columns, columns });
  using quantized = quantizeWeight({ name: 'w', weights: source, format: parseFormat(format) });
  using values = await readAll(quantized.values());
  const [{ scales, zeros, globalScale }] = quantized.parts;
  return { values: values.toArray(), scales: scales.toArray(), zeros: zeros?.toArray(), globalScale };
}

const norm = (values) => Math.sqrt(values.reduce((sum, value) => sum + value * value, 0));
const relativeError = (values, weights) => norm(values.map((value, i) => value - weights[i])) / norm(weights);

onEachDevice('rounding', () => {
  test('no level of its block is nearer to a weight than the one it got', async () => {
    await fc.assert(
      fc.asyncProperty(formats, fc.integer({ min: 1, max: 1e6 }), async (text, seed) => {
        const { element, block } = parseFormat(text);
        const weights = normals(9 * 16, seed);
        const { values, scales, zeros, globalScale = 1 } = await round(weights, 16, text);
        weights.forEach((weight, i) => {
          const index =
            Math.floor(Math.floor(i / 16) / block.rows) * Math.max(1, Math.ceil(16 / block.columns)) +
            Math.floor((i % 16) / block.columns);
          const errors = Array.from(element.levels, (level) =>
            Math.abs(((level - (zeros?.[index] ?? 0)) * scales[index]) / globalScale - weight),
          );
          expect(Math.abs(values[i] - weight)).toBeLessThanOrEqual(Math.min(...errors) + 2e-6);
        });
      }),
    );
  });

  test('zeros stay zeros, under scales that a runtime can divide by', async () => {
    await fc.assert(
      fc.asyncProperty(formats, async (text) => {
        const { values, scales, globalScale = 1 } = await round(new Float32Array(64), 16, text);
        expect(values.every((value) => value === 0)).toBe(true);
        expect([...scales, globalScale].every((scale) => scale !== 0 && Number.isFinite(scale))).toBe(true);
      }),
    );
  });
});

// From "Optimal Formats for Weight Quantisation": blocks of 64, exact scales, normal data.
test.each([
  ['nf4', 0.092],
  ['e2m1', 0.1057],
  ['int4', 0.1077],
])('%s has a relative error of %f on normal data', async (name, expected) => {
  const weights = normals(2 ** 19);
  const { values } = await round(weights, 1024, `${name}:block=64,scale=f32`);
  expect(relativeError(values, weights) / expected).toBeCloseTo(1, 1.7);
});

test('signmax keeps each block maximum, and negates with its input', async () => {
  const weights = normals(512);
  const { values } = await round(weights, 64, 'int3:scaling=signmax,scale=f32');
  const negated = await round(
    weights.map((weight) => -weight),
    64,
    'int3:scaling=signmax,scale=f32',
  );
  expectClose(
    negated.values,
    values.map((value) => -value),
    0,
  );
  const largest = weights.findIndex(
    (weight) => Math.abs(weight) === Math.max(...weights.subarray(0, 64).map(Math.abs)),
  );
  expect(values[largest]).toBe(weights[largest]);
});

test('RMS scaling counts the weights of a partial tile', async () => {
  const { scales } = await round(new Float32Array(35).fill(3), 7, 'e2m1:scaling=rms,block=4x4,scale=f32');
  expectClose(scales, [1.5, 1.5, 1.5, 1.5], 1e-6);
});

test('min-max holds a block that lies on one side of zero', async () => {
  expect([...(await round([5, 10, 15, 1, -5, -10, -15, -1], 4, 'uint4:block=4')).values]).toEqual([
    5, 10, 15, 1, -5, -10, -15, -1,
  ]);
});

test.each(['uint4:scale=f32', 'int4', 'nvfp4', 'mxfp4', 'e8m3'])(
  '%s keeps very large and very small weights',
  async (format) => {
    for (const size of [1e-20, 5e37]) {
      const weights = normals(256).map((weight) => weight * size);
      expect(relativeError((await round(weights, 64, format)).values, weights)).toBeLessThan(0.15);
    }
  },
);

test.each([
  ['ocp', [1, 1, 1, 1, 2]],
  ['midpoint', [1, 1, 2, 2, 2]],
  ['ceil', [1, 2, 2, 2, 2]],
])('the %s rule takes the next power of two where it should', async (rule, expected) => {
  expect([...(await round([6, 6.001, 7, 7.99, 8], 1, `mxfp4:block=1,rule=${rule}`)).scales]).toEqual(
    expected,
  );
});

test("the midpoint rule gives compressed-tensors' MXFP4 weights exactly", async () => {
  const original = loadTensors(fixture('layouts/original/model.safetensors'));
  for (const [name, { data, shape }] of Object.entries(
    loadTensors(fixture('layouts/ct-mxfp4/expected.safetensors')),
  )) {
    expectClose((await round(valuesOf(original[name]), shape[1], 'mxfp4:rule=midpoint')).values, data, 0);
  }
});
