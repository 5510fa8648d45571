/** The formats that have a name. */

import type { Shape } from '../protocol/geometry';
import { ALL, ROW } from '../tensor/tensor';
import { withCodebook } from './codebooks';
import { codeIndex, type Element, elementNamed, fixedPoint, float, nf4, signedInteger } from './elements';
import { FAMILIES, type Format } from './format';
import { GGML_TYPES, ggmlFormat, isGgmlName, isWritable } from './ggml';
import { isGgufOnly, type Mix, MIXES } from './mixes';

export interface NamedFormat {
  name: string;
  description: string;
  /** Lazy, since an element holds a table of all its values. */
  format: () => Format;
}

export const blockOf = (columns: number): Shape => ({ rows: 1, columns });

/** What an element's name alone means. Blocks of 64 divide nearly every model; 8 bits need none. */
export function plainFormat(element: Element): Format {
  const scaling = element.family === 'unsigned' ? 'minmax' : element.name === 'int1' ? 'absmean' : 'absmax';
  return { element, block: element.bits < 8 ? blockOf(64) : ROW, scaling, scale: 'bf16', rule: 'ocp' };
}

const mx = (element: Element): Format => ({ ...plainFormat(element), block: blockOf(32), scale: 'e8m0' });

/** For a band that is kept in F16. */
export const HALF_FLOATS = 'e5m10:block=tensor,scaling=none,scale=f16';

export const WIDTHS = [2, 3, 4, 5, 6, 7, 8];

/** A Huffman word has at least one bit, and the grid's codes have sixteen. */
export const LOWEST_RATE = 1.25;
export const HIGHEST_RATE = 10;

/** Formats whose name settles their block and scale. Where two names mean one format, the first is shown. */
export const STANDARD_FORMATS: NamedFormat[] = [
  { name: 'fp8', description: 'E4M3 floats with a scale per row', format: () => plainFormat(float(4, 3)) },
  {
    name: 'nvfp4',
    description: 'E2M1 floats in blocks of 16, with E4M3 scales under one F32',
    format: () => ({ ...plainFormat(float(2, 1)), block: blockOf(16), scale: 'e4m3' }),
  },
  { name: 'nf4', description: 'Normal quantiles in blocks of 64', format: () => plainFormat(nf4()) },
  ...(
    [
      ['mxfp4', 2, 1],
      ['mxfp6', 2, 3],
      ['mxfp6_e2m3', 2, 3],
      ['mxfp6_e3m2', 3, 2],
      ['mxfp8', 4, 3],
      ['mxfp8_e4m3', 4, 3],
      ['mxfp8_e5m2', 5, 2],
    ] as const
  ).map(([name, exponent, mantissa]) => ({
    name,
    description: `E${exponent}M${mantissa} floats in blocks of 32, with power-of-two scales`,
    format: () => mx(float(exponent, mantissa)),
  })),
  ...WIDTHS.map((bits) => ({
    name: `mxint${bits}`,
    description: `${bits}-bit integers in blocks of 32, with power-of-two scales`,
    format: () => mx(fixedPoint(bits)),
  })),
];

/** `width` is the bits of a code, or for the grid its rate. */
export function familyFormat(family: NonNullable<Format['family']>, width: number): Format | undefined {
  const whole = { family, block: ALL, rule: 'ceil' } as const;
  if (family === 'grid')
    return width >= LOWEST_RATE && width <= HIGHEST_RATE
      ? { ...whole, element: signedInteger(16), scaling: 'rms', scale: 'f32', rate: width }
      : undefined;
  if (!WIDTHS.includes(width)) return undefined;
  if (family === 'colmeans') return { ...whole, element: codeIndex(width), scaling: 'none', scale: 'f16' };
  return withCodebook({ ...plainFormat(codeIndex(width)), ...whole, block: blockOf(64) });
}

export function formatNamed(name: string): Format | undefined {
  const [, stem, width] = /^([a-z]+)(\d+(?:\.\d+)?)$/.exec(name) ?? [];
  const family = FAMILIES.find((known) => known === stem);
  if (family) return familyFormat(family, Number(width));
  const element = name.startsWith('index') ? undefined : elementNamed(name);
  const ggml = isGgmlName(name) && isWritable(name) ? ggmlFormat(name) : undefined;
  return (
    STANDARD_FORMATS.find((standard) => standard.name === name)?.format() ??
    ggml ??
    (element && plainFormat(element))
  );
}

function describeMix({ type, raise, description }: Mix): string {
  if (description) return description;
  const { bytes, weights } = GGML_TYPES[type];
  return `GGUF's ${type.toUpperCase()}, of ${(8 * bytes) / weights} bits${raise ? ', with more where llama.cpp gives more' : ''}`;
}

export const FORMAT_CATALOGUE: Omit<NamedFormat, 'format'>[] = [
  ...WIDTHS.map((bits) => ({ name: `int${bits}`, description: `Symmetric ${bits}-bit integers` })),
  ...WIDTHS.map((bits) => ({ name: `uint${bits}`, description: `${bits}-bit integers with a zero point` })),
  ...STANDARD_FORMATS.map(({ name, description }) => ({ name, description })),
  {
    name: 'e3m2',
    description: 'Floats with 3 exponent and 2 mantissa bits; any eXmY of up to 16 bits works',
  },
  { name: 'int1', description: "Signs, under each block's mean magnitude" },
  { name: 'normal4', description: 'The cube-root codebook for normal data; any width from 2 to 8' },
  { name: 'laplace4', description: 'The same for Laplace data' },
  { name: 'student4', description: "The same for Student's t, with nu degrees of freedom" },
  { name: 'kmeans4', description: 'A codebook learned for each tensor' },
  { name: 'colmeans4', description: 'A codebook learned for each input channel' },
  { name: 'grid4', description: 'A uniform grid, entropy-coded; any rate, such as grid3.25' },
  ...Object.entries(MIXES).flatMap(([name, mix]) =>
    isGgufOnly(name) ? { name, description: describeMix(mix) } : [],
  ),
  ...['f32', 'f16', 'bf16'].map((name) => ({
    name,
    description: 'Plain floats, with no rounding to blocks',
  })),
];
