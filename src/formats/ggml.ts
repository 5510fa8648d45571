/** The quantized types of GGUF, as formats. Where their bits lie is a matter of the layout. */

import { codebook, type Element, float, signedByte, signedInteger, unsignedInteger } from './elements';
import type { Format } from './format';
import type { LatticeName } from './lattices';

export interface GgmlType {
  id: number;
  /** Of one record. */
  weights: number;
  bytes: number;
  /** Whether Quantlens has an encoder for it. */
  writable?: boolean;
  traits: () => Pick<Format, 'element'> & Partial<Omit<Format, 'block'>> & { block?: number };
}

const IQ4_LEVELS = [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113];

const iq4 = (): Element => codebook('iq4', IQ4_LEVELS);
const ternary = (): Element => codebook('ternary', [-1, 0, 1, 2]);
const signed = (name: string, magnitudes: number[]): Element =>
  codebook(
    name,
    magnitudes.flatMap((magnitude) => [magnitude, -magnitude]),
  );

const affine = (bits: number): ReturnType<GgmlType['traits']> => ({
  element: unsignedInteger(bits),
  scaling: 'minmax',
  offset: 'f16',
});

const nestedAffine = (bits: number, block: number, scaleBits: number): ReturnType<GgmlType['traits']> => ({
  ...affine(bits),
  block,
  nested: { scales: unsignedInteger(scaleBits), offsets: unsignedInteger(scaleBits) },
});

/** These store points of a lattice, several weights to an index. Their scales are odd multiples of a unit. */
function lattice(
  name: LatticeName,
  element: Element,
  block: number,
  count: number,
  unit: number,
): ReturnType<GgmlType['traits']> {
  return {
    lattice: name,
    element,
    block,
    scaling: 'absmax',
    nested: {
      scales: codebook(
        `odd${count}x${unit}`,
        Array.from({ length: count }, (_, code) => (2 * code + 1) * unit),
      ),
    },
  };
}

const iq1 = (name: LatticeName, block: number): ReturnType<GgmlType['traits']> =>
  lattice(name, signed('iq1', [0.125, 0.875, 1.125]), block, 8, 1);
const iq2 = (name: LatticeName, block: number): ReturnType<GgmlType['traits']> =>
  lattice(name, signed('iq2', [8, 25, 43]), block, 16, 1 / 8);

export const GGML_TYPES = {
  q4_0: { id: 2, weights: 32, bytes: 18, writable: true, traits: () => ({ element: signedInteger(4) }) },
  q4_1: { id: 3, weights: 32, bytes: 20, writable: true, traits: () => affine(4) },
  q5_0: { id: 6, weights: 32, bytes: 22, writable: true, traits: () => ({ element: signedInteger(5) }) },
  q5_1: { id: 7, weights: 32, bytes: 24, writable: true, traits: () => affine(5) },
  q8_0: { id: 8, weights: 32, bytes: 34, writable: true, traits: () => ({ element: signedByte() }) },
  q8_1: { id: 9, weights: 32, bytes: 36, traits: () => ({ element: signedByte() }) },
  q2_k: { id: 10, weights: 256, bytes: 84, writable: true, traits: () => nestedAffine(2, 16, 4) },
  q3_k: {
    id: 11,
    weights: 256,
    bytes: 110,
    writable: true,
    traits: () => ({ element: signedInteger(3), block: 16, nested: { scales: signedInteger(6) } }),
  },
  q4_k: { id: 12, weights: 256, bytes: 144, writable: true, traits: () => nestedAffine(4, 32, 6) },
  q5_k: { id: 13, weights: 256, bytes: 176, writable: true, traits: () => nestedAffine(5, 32, 6) },
  q6_k: {
    id: 14,
    weights: 256,
    bytes: 210,
    writable: true,
    traits: () => ({ element: signedInteger(6), block: 16, nested: { scales: signedByte() } }),
  },
  q8_k: { id: 15, weights: 256, bytes: 292, traits: () => ({ element: signedByte(), scale: 'f32' }) },
  iq2_xxs: { id: 16, weights: 256, bytes: 66, writable: true, traits: () => iq2('iq2_xxs', 32) },
  iq2_xs: { id: 17, weights: 256, bytes: 74, writable: true, traits: () => iq2('iq2_xs', 16) },
  iq3_xxs: {
    id: 18,
    weights: 256,
    bytes: 98,
    writable: true,
    traits: () => lattice('iq3_xxs', signed('iq3_xxs', [4, 12, 20, 28, 36, 44, 52, 62]), 32, 16, 1 / 4),
  },
  iq1_s: { id: 19, weights: 256, bytes: 50, writable: true, traits: () => iq1('iq1_s', 32) },
  iq4_nl: { id: 20, weights: 32, bytes: 18, writable: true, traits: () => ({ element: iq4() }) },
  iq3_s: {
    id: 21,
    weights: 256,
    bytes: 110,
    writable: true,
    traits: () => lattice('iq3_s', signed('iq3_s', [1, 3, 5, 7, 9, 11, 13, 15]), 32, 16, 1),
  },
  iq2_s: { id: 22, weights: 256, bytes: 82, writable: true, traits: () => iq2('iq2_s', 16) },
  iq4_xs: {
    id: 23,
    weights: 256,
    bytes: 136,
    writable: true,
    traits: () => ({ element: iq4(), block: 32, nested: { scales: signedInteger(6) } }),
  },
  iq1_m: { id: 29, weights: 256, bytes: 56, writable: true, traits: () => iq1('iq1_m', 16) },
  tq1_0: { id: 34, weights: 256, bytes: 54, traits: () => ({ element: ternary() }) },
  tq2_0: { id: 35, weights: 256, bytes: 66, traits: () => ({ element: ternary() }) },
  mxfp4: {
    id: 39,
    weights: 32,
    bytes: 17,
    writable: true,
    traits: () => ({ element: float(2, 1), scaling: 'absmax', scale: 'e8m0' }),
  },
  nvfp4: {
    id: 40,
    weights: 64,
    bytes: 36,
    writable: true,
    traits: () => ({ element: float(2, 1), block: 16, scaling: 'absmax', scale: 'e4m3' }),
  },
  q1_0: { id: 41, weights: 128, bytes: 18, traits: () => ({ element: codebook('sign', [-1, 1]) }) },
  q2_0: { id: 42, weights: 64, bytes: 18, traits: () => ({ element: ternary() }) },
} satisfies Record<string, GgmlType>;

export type GgmlName = keyof typeof GGML_TYPES;

export const isGgmlName = (name = ''): name is GgmlName => Object.hasOwn(GGML_TYPES, name);

export const isWritable = (name: GgmlName): boolean => 'writable' in GGML_TYPES[name];

export function ggmlFormat(name: GgmlName): Format {
  const { weights, bytes, traits }: GgmlType = GGML_TYPES[name];
  const { block = weights, ...own } = traits();
  return {
    scaling: 'signmax',
    scale: 'f16',
    rule: 'ocp',
    ...own,
    block: { rows: 1, columns: block },
    record: { name, weights, bits: 8 * bytes },
  };
}

export function ggmlNameOf({ record }: Format): GgmlName | undefined {
  return isGgmlName(record?.name) ? record.name : undefined;
}
