/** Element types: the values that a code of a few bits can stand for. */

import type { Grid } from '../tensor/tensor';
import { nearestGrid } from './grids';

export interface Element {
  name: string;
  bits: number;
  family: 'signed' | 'unsigned' | 'float' | 'codebook';
  /** The value of each code. */
  values: Float32Array;
  /** The finite values, ascending, with one zero. */
  levels: Float32Array;
  /** Rounds to nearest, ties to the even code, and saturates. */
  grid: Grid;
}

const made = new Map<string, Element>();

function elementOf(
  name: string,
  bits: number,
  family: Element['family'],
  values: Float32Array,
  shunned?: number,
): Element {
  const usable = values.map((value, code) => (code === shunned ? NaN : value));
  const levels = usable.filter((value) => Number.isFinite(value) && !Object.is(value, -0)).sort();
  return { name, bits, family, values, levels, grid: nearestGrid(usable) };
}

/** Makes each element once, so the name must tell it from every other. A `shunned` code is read, but never written. */
export function define(
  name: string,
  bits: number,
  family: Element['family'],
  valueOf: (code: number) => number,
  shunned?: number,
): Element {
  const element =
    made.get(name) ??
    elementOf(
      name,
      bits,
      family,
      new Float32Array(2 ** bits).map((_, code) => valueOf(code)),
      shunned,
    );
  made.set(name, element);
  return element;
}

/** The one that `define` made under the name of a copy, if there is one. */
export const originalOf = (copy: Element): Element => made.get(copy.name) ?? copy;

/** The codebook of a single tensor. */
export const table = (values: Float32Array): Element =>
  elementOf('table', Math.log2(values.length), 'codebook', values);

/** Codes that only point into a table. */
export const codeIndex = (bits: number): Element => define(`index${bits}`, bits, 'codebook', (code) => code);

export const lowest = ({ levels }: Element): number => levels[0] ?? NaN;
export const highest = ({ levels }: Element): number => levels.at(-1) ?? NaN;

/** Offset binary, as packed integer weights are stored by other tools. */
export const signedInteger = (bits: number): Element =>
  define(`int${bits}`, bits, 'signed', (code) => code - 2 ** (bits - 1));

export const unsignedInteger = (bits: number): Element =>
  define(`uint${bits}`, bits, 'unsigned', (code) => code);

/** The MX integer: two's complement, with one bit before the point. */
export const fixedPoint = (bits: number): Element =>
  define(`fixed${bits}`, bits, 'signed', (code) => ((code << (32 - bits)) >> (32 - bits)) / 2 ** (bits - 2));

/** Two's complement. Some kernels negate these, so -128 is not written. */
export const signedByte = (): Element => define('byte', 8, 'signed', (code) => (code << 24) >> 24, 128);

/** A table of any values. The name must tell it from every other. */
export const codebook = (name: string, values: ArrayLike<number>): Element =>
  define(name, Math.ceil(Math.log2(values.length)), 'codebook', (code) => values[code] ?? NaN);

function floatValue(code: number, exponentBits: number, mantissaBits: number, bias: number): number {
  const sign = code >> (exponentBits + mantissaBits) ? -1 : 1;
  const exponent = (code >> mantissaBits) % 2 ** exponentBits;
  const fraction = (code % 2 ** mantissaBits) / 2 ** mantissaBits;
  return sign * (exponent === 0 ? fraction * 2 ** (1 - bias) : (1 + fraction) * 2 ** (exponent - bias));
}

/**
 * Every code is a number, as in the OCP's 4- and 6-bit floats, unless a standard says otherwise:
 * E4M3 has one NaN of each sign, and E5M2, E5M10 and E8Mx keep IEEE's top exponent.
 */
export function float(exponentBits: number, mantissaBits: number): Element {
  const name = `e${exponentBits}m${mantissaBits}`;
  const magnitudes = 2 ** (exponentBits + mantissaBits);
  const ieee = name === 'e5m2' || name === 'e5m10' || exponentBits === 8;
  const infinity = ieee ? magnitudes - 2 ** mantissaBits : Infinity;
  return define(name, 1 + exponentBits + mantissaBits, 'float', (code) => {
    const magnitude = code % magnitudes;
    if (magnitude > infinity || (name === 'e4m3' && magnitude === magnitudes - 1)) return NaN;
    if (magnitude === infinity) return code < magnitudes ? Infinity : -Infinity;
    return floatValue(code, exponentBits, mantissaBits, 2 ** (exponentBits - 1) - 1);
  });
}

/** The 8-bit floats of AMD and Graphcore: no infinity, and NaN in place of negative zero. */
export const floatFnuz = (exponentBits: number): Element =>
  define(`e${exponentBits}m${7 - exponentBits}fnuz`, 8, 'float', (code) =>
    code === 128 ? NaN : floatValue(code, exponentBits, 7 - exponentBits, 2 ** (exponentBits - 1)),
  );

/** The MX scale: a power of two, with no sign and no zero. */
export const e8m0 = (): Element =>
  define('ue8m0', 8, 'float', (code) => (code === 255 ? NaN : 2 ** (code - 127)));

/** The quantiles of a normal distribution, from "QLoRA: Efficient Finetuning of Quantized LLMs". */
const NF4 = [
  -1, -0.6961928009986877, -0.5250730514526367, -0.39491748809814453, -0.28444138169288635,
  -0.18477343022823334, -0.09105003625154495, 0, 0.07958029955625534, 0.16093020141124725,
  0.24611230194568634, 0.33791524171829224, 0.44070982933044434, 0.5626170039176941, 0.7229568362236023, 1,
];

export const nf4 = (): Element => codebook('nf4', NF4);

/** The inverse of `Element.name`, for the elements that weights can have. */
export function elementNamed(name: string): Element | undefined {
  if (name === 'nf4') return nf4();
  if (name === 'int1') return codebook(name, [-1, 1]);
  if (name === 'int16') return signedInteger(16);
  if (/^index[1-8]$/.test(name)) return codeIndex(Number(name.at(-1)));
  const [, family, bits] = /^(int|uint|fixed)([2-8])$/.exec(name) ?? [];
  if (family)
    return (family === 'int' ? signedInteger : family === 'uint' ? unsignedInteger : fixedPoint)(
      Number(bits),
    );
  const [, exponent, mantissa] = /^e([1-8])m(\d\d?)$/.exec(name) ?? [];
  const fitsACode = Number(exponent) + Number(mantissa) < 16;
  return fitsACode && name !== 'e8m0' ? float(Number(exponent), Number(mantissa)) : undefined;
}
