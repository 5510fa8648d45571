/** Against gfloat's answers. */

import { expect, test } from 'vitest';

import { e8m0, float } from '../../src/formats/elements';
import { parseFormat } from '../../src/formats/names';
import { quantizeWeight } from '../../src/methods/pipeline';
import { readAll } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { fixture, loadTensors } from '../support/files.mjs';
import { expectClose, onEachDevice } from '../support/harness';

const numbers = loadTensors(fixture('numbers/numbers.safetensors'));
const column = (name) => [...numbers[name].data];

const ELEMENTS = Object.entries({
  e2m1: float(2, 1),
  e2m3: float(2, 3),
  e3m2: float(3, 2),
  e4m3fn: float(4, 3),
  e5m2: float(5, 2),
  e8m0: e8m0(),
  bf16: float(8, 7),
  f16: float(5, 10),
});

test.each(ELEMENTS)('every code of %s has its value', (name, element) => {
  expect(column(`${name}.codes`).map((code) => element.values[code])).toEqual(column(`${name}.values`));
});

onEachDevice('small formats', (device) => {
  test.each(ELEMENTS)('%s rounds at, beside and beyond every tie', (name, element) => {
    const codes = scoped(() =>
      Tensor.of(column(`${name}.round_input`))
        .encode(element.grid)
        .toArray(),
    );
    expect([...codes]).toEqual(column(`${name}.round_code`));
  });

  test.each(['mxfp4', 'mxfp6_e2m3', 'mxfp6_e3m2', 'mxfp8_e4m3', 'mxfp8_e5m2', 'mxint8'])(
    '%s has the scales and codes of the OCP rule',
    async (name) => {
      using source = Tensor.of(column('mx.source'), { rows: 8, columns: 128 });
      using quantized = quantizeWeight({ name, weights: source, format: parseFormat(name) });
      const [{ scales, codes }] = quantized.parts;
      expect([...scoped(() => scales.encode(e8m0().grid).toArray())]).toEqual(column(`${name}.scale_codes`));
      expect([...codes.toArray()]).toEqual(column(`${name}.codes`));
      using values = await readAll(quantized.values());
      expectClose(values.toArray(), numbers[`${name}.values`].data, 0);
      expect(values.device).toBe(device);
    },
  );
});
