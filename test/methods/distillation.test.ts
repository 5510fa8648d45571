/** What distillation learns of GGUF's nested scales. */

import { expect, test } from 'vitest';

import { parseFormat } from '../../src/formats/names';
import { QuantizedWeight } from '../../src/formats/quantized';
import { quantizeWeight } from '../../src/methods/pipeline';
import { SCALES } from '../../src/methods/tuning/distillation';
import { allRows } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { arrayOf, matrix, tensorOf } from '../support/methods';

test.each([
  ['q2_k', 'scale'],
  ['q2_k', 'offset'],
  ['iq2_xs', 'scale'],
])("%s: the gradient at each record's %s is that of finite differences", (name, field) =>
  scoped(() => {
    const weights = tensorOf(matrix(2, 512, 1));
    const slopes = tensorOf(matrix(2, 512, 2));
    const [part] = quantizeWeight({ name, weights, format: parseFormat(name) }).parts;
    const start = SCALES.start({ part });
    const lossAt = (change) => {
      const { numbers } = SCALES.apply({ part }, { ...start, [field]: tensorOf(change) }, false);
      const values = new QuantizedWeight(weights.shape, [{ ...part, ...numbers }]).decode(
        allRows(weights.shape),
      );
      return values.multiply(slopes).reduce('sum');
    };
    const gradient = arrayOf(SCALES.apply({ part }, start, false).pull(slopes)[field]);
    const difference =
      (lossAt([
        [0, 0],
        [0.1, 0],
      ]) -
        lossAt([
          [0, 0],
          [-0.1, 0],
        ])) /
      0.2;
    expect(gradient[1][0] / difference).toBeCloseTo(1, 3);
  }),
);
