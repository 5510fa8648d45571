import fc from 'fast-check';
import { expect, test } from 'vitest';

import { plainDtype } from '../../src/checkpoint/containers/dtypes';
import { FORMAT_CATALOGUE } from '../../src/formats/catalogue';
import { countBits } from '../../src/formats/format';
import { mixNamed } from '../../src/formats/mixes';
import { nameFormat, parseFormat } from '../../src/formats/names';
import { formats } from '../support/arbitraries';

test.each([
  ['int4', 'int4:block=64'],
  ['UINT4: block = 32', 'uint4:block=32'],
  ['int8', 'int8:block=row'],
  ['e4m3', 'fp8'],
  ['fp8:block=128x128', 'fp8:block=128x128'],
  ['e2m1:scale=e8m0,block=32', 'mxfp4'],
  ['mxfp4:rule=ceil', 'mxfp4:rule=ceil'],
  ['mxfp6_e2m3', 'mxfp6'],
  ['e3m2:scaling=rms,block=tensor,scale=f32', 'e3m2:block=tensor,scaling=rms,scale=f32'],
])('%s is shown as %s', (text, name) => {
  expect(nameFormat(parseFormat(text))).toBe(name);
});

test('a name reads back as the format it names', () => {
  fc.assert(
    fc.property(
      formats,
      (text) => void expect(parseFormat(nameFormat(parseFormat(text)))).toEqual(parseFormat(text)),
    ),
  );
});

test('every listed format parses, or is a mix of GGUF types, or a plain type of floats', () => {
  for (const { name } of FORMAT_CATALOGUE.filter((entry) => !plainDtype(entry.name)))
    expect(parseFormat(mixNamed(name)?.type ?? name).element.bits).toBeGreaterThan(0);
});

test.each([
  ['nvpf4', 'Did you mean "nvfp4"?'],
  ['int9', 'no such format'],
  ['e8m0', 'no such format'],
  ['e8m8', 'no such format'],
  ['int4:blok=8', 'Did you mean "block"?'],
  ['int4:block=0', 'a block is a length'],
  ['int4:block=8,block=16', 'given twice'],
  ['int4:scale=f8', 'scale is one of f32'],
  ['int4:scaling=minmax', 'needs a zero point'],
  ['uint4:scaling=absmax', 'use int4'],
  ['mxfp4:scaling=signmax', 'with a sign'],
  ['int4:rule=ceil', 'e8m0 only'],
])('%s is refused: %s', (text, message) => {
  expect(() => parseFormat(text)).toThrow(message);
});

test.each([
  ['int4', 4 + 16 / 64],
  ['uint4', 4 + 20 / 64],
  ['mxfp4', 4 + 8 / 32],
  ['nvfp4', 4 + 8 / 16 + 32 / 2 ** 14],
  ['fp8:block=100x100', 8 + (4 * 16) / 2 ** 14],
])('%s counts its scales and zero points', (text, bits) => {
  expect(countBits(parseFormat(text), { rows: 128, columns: 128 }) / 2 ** 14).toBe(bits);
});
