/** The scope and the setting. Each kernel's arithmetic is tested in native/src/cpu/fast/tests.rs. */

import { createHash } from 'node:crypto';

import fc from 'fast-check';
import { afterEach, expect, test } from 'vitest';

import { hashOf, keyOf, resultHashOf } from '../../src/engine/cache/store';
import { addGram, addMatmul, matmul, OVER_ROWS } from '../../src/tensor/algebra';
import { linear } from '../../src/tensor/differentiable';
import { allowPrecision, currentPrecision, fastKernel, withPrecision } from '../../src/tensor/precision';
import { scoped } from '../../src/tensor/scope';
import { differentiate } from '../../src/tensor/tape';
import { Tensor } from '../../src/tensor/tensor';
import { expectClose } from '../support/harness';
import { normals } from '../support/synthetic.mjs';

afterEach(() => allowPrecision('fast'));

/** BF16 keeps 8 bits and F16 11, where scaled integers keep 13. */
const fastTolerance = () => ({ bf16: 1e-2, f16: 4e-3 })[fastKernel().split('-').at(-1)] ?? 1e-3;

const random = (rows, columns, seed) => Tensor.of(normals(rows * columns, seed), { rows, columns });
const at = (precision, work) => withPrecision(precision, () => scoped(() => work().toArray()));
const square = () => matmul(random(130, 130, 1), random(130, 130, 2));

test('scopes nest, and end with an error too', () => {
  expect(currentPrecision()).toBe('f32');
  withPrecision('fast', () => {
    expect(withPrecision('f32', currentPrecision)).toBe('f32');
    expect(() => withPrecision('f32', () => JSON.parse('{'))).toThrow();
    expect(currentPrecision()).toBe('fast');
  });
  expect(currentPrecision()).toBe('f32');
});

test.skipIf(fastKernel() === 'f32')('a fast product is rounded, unless the setting forbids it', () => {
  expect(at('fast', square)).not.toEqual(at('f32', square));
  allowPrecision('f32');
  expect(at('fast', square)).toEqual(at('f32', square));
  expect(fastKernel()).toBe('f32');
});

test('a small product is always F32', () => {
  const small = () => matmul(random(100, 100, 1), random(100, 100, 2));
  expect(at('fast', small)).toEqual(at('f32', small));
});

test('the setting parts the cache, and leaves the hashes in sweep results alone', () => {
  const key = keyOf('a');
  const hash = hashOf('a');
  expect(resultHashOf('a')).toBe(hash);
  // As the first release computed it.
  expect(hash).toBe(createHash('sha256').update('[2,["a"]]').digest('hex'));
  allowPrecision('f32');
  expect(keyOf('a')).not.toBe(key);
  expect(resultHashOf('a')).not.toBe(hash);
  expect(hashOf('a')).toBe(hash);
});

test('an operation is differentiated at the precision that it ran at', () => {
  const gradient = () => {
    const x = random(130, 130, 3);
    const forward = () => withPrecision('fast', () => linear(x, random(130, 130, 2)));
    return differentiate([x], forward, () => random(130, 130, 1))[0];
  };
  expect(at('f32', gradient)).toEqual(at('fast', square));
});

test('fast products and sums of them are close to F32, in every layout', () => {
  const side = fc.integer({ min: 130, max: 260 });
  const transposes = fc.record({ a: fc.boolean(), b: fc.boolean() });
  const property = fc.property(
    side,
    fc.integer({ min: 130, max: 600 }),
    side,
    transposes,
    (rows, terms, columns, flags) => {
      const twice = () => {
        const a = flags.a ? random(terms, rows, 1) : random(rows, terms, 1);
        const b = flags.b ? random(columns, terms, 2) : random(terms, columns, 2);
        const sum = matmul(a, b, flags);
        addMatmul(sum, a, b, flags);
        return sum;
      };
      expectClose(at('fast', twice), at('f32', twice), fastTolerance());
    },
  );
  fc.assert(property, { seed: 1, numRuns: 12 });
});

test.each(['fast', 'f32'])('a Gram matrix is exactly symmetric, and grows by xᵀ x (%s)', (precision) => {
  scoped(() => {
    const x = random(70, 403, 5);
    const sum = matmul(x, x, OVER_ROWS);
    const expected = sum.multiply(2).toArray();
    withPrecision(precision, () => addGram(sum, x));
    expectClose(sum.toArray(), expected, precision === 'fast' ? fastTolerance() : 1e-5);
    expect(sum.subtract(sum.transpose()).reduce('norm')).toBe(0);
  });
});
