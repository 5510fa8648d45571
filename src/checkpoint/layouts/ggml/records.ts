/** Where the bits of each GGUF type lie in its records. One table serves the reader and the writer. */

import type { GgmlName } from '../../../formats/ggml';
import { type LatticeName, latticeNamed } from '../../../formats/lattices';
import { type Bits, bits } from '../../../tensor/fields';

/** The pieces of the i-th code of its kind in a record, from the lowest bits up. */
export type BitLayout = (i: number) => Bits[];

/** Codes that stand for the values of a table. */
export interface Lookup {
  place: BitLayout;
  table: () => Float32Array;
}

export interface RecordLayout {
  /** The codes; or for a type that stores several weights in one index, lookups whose product is each element. */
  codes: BitLayout | Lookup[];
  /** For writing a lattice type: the index of each point, and the signs of each eight weights. */
  points?: { indices: BitLayout; signs?: BitLayout };
  /** One per block; or in a nested type, one per record, over `nested`. An F32 is given by its byte. */
  scale: BitLayout | number;
  offset?: BitLayout;
  nested?: { scales: BitLayout; offsets?: BitLayout };
}

const over = (i: number, length: number): number => Math.floor(i / length);
const half =
  (byte: number): BitLayout =>
  () => [bits(byte, 0, 16)];

/** One after another, lowest bits first. */
const stream = (byte: number, width: number, i: number): Bits => bits(byte, i * width, width);

/** Runs of `span` bytes, which hold their first `span` codes in the lowest bits, the next above those, and so on. */
function striped(byte: number, width: number, span: number, i: number): Bits {
  return bits(
    byte + span * over(i, (8 / width) * span) + (i % span),
    width * (over(i, span) % (8 / width)),
    width,
  );
}

const nibbles =
  (byte: number): BitLayout =>
  (i) => [striped(byte, 4, 16, i)];
const fiveBits =
  (byte: number): BitLayout =>
  (i) => [striped(byte + 4, 4, 16, i), stream(byte, 1, i)];
const bytes =
  (byte: number): BitLayout =>
  (i) => [stream(byte, 8, i)];

/** Eight scales and eight minima of six bits, in twelve bytes. `which` is 0 for scales and 1 for minima. */
const sixBits =
  (which: number): BitLayout =>
  (i) =>
    i < 4 ? [bits(4 + 4 * which + i, 0, 6)] : [bits(8 + i, 4 * which, 4), bits(4 * which + i, 6, 2)];
const K_HEAD = { scale: half(0), offset: half(2), nested: { scales: sixBits(0), offsets: sixBits(1) } };

const lane = (i: number, lanes: number): Bits => ({ value: i % lanes, width: Math.log2(lanes) });

/** The top bit of IQ1's index says whether the point moves down. */
function lattice(
  name: LatticeName,
  indices: BitLayout,
  signs?: BitLayout,
): Pick<RecordLayout, 'codes' | 'points'> {
  const lanes = name.startsWith('iq3') ? 4 : 8;
  const point: Lookup = {
    place: (i) => [lane(i, lanes), ...indices(over(i, lanes))],
    table: () => latticeNamed(name).points,
  };
  const sign = signs && {
    place: (i: number) => [lane(i, 8), ...signs(over(i, 8))],
    table: () => signTable(latticeNamed(name).signs === 'even'),
  };
  return { codes: sign ? [point, sign] : [point], points: { indices, signs } };
}

/** [signs of a group, its weights]. If only seven are stored, the eighth makes the count of minuses even. */
function signTable(isEven: boolean): Float32Array {
  const isMinus = (signs: number, place: number): number =>
    place < 7 || !isEven ? (signs >> place) & 1 : signs.toString(2).replaceAll('0', '').length % 2;
  return new Float32Array(8 * 256).map((_, code) => 1 - 2 * isMinus(code >> 3, code & 7));
}

/** A byte is a fraction of 256, whose digits in base three are the codes. */
const TRITS: Lookup = {
  place(i) {
    const [byte, span, first] = i < 160 ? [0, 32, 0] : i < 240 ? [32, 16, 160] : [48, 4, 240];
    return [bits(byte + ((i - first) % span), 0, 8), { value: over(i - first, span), width: 3 }];
  },
  table: () =>
    new Float32Array(5 * 256).map((_, code) => (((((code & 255) * 3 ** (code >> 8)) % 256) * 3) >> 8) - 1),
};

export const RECORDS: Record<GgmlName, RecordLayout> = {
  q4_0: { scale: half(0), codes: nibbles(2) },
  q4_1: { scale: half(0), offset: half(2), codes: nibbles(4) },
  q5_0: { scale: half(0), codes: fiveBits(2) },
  q5_1: { scale: half(0), offset: half(2), codes: fiveBits(4) },
  q8_0: { scale: half(0), codes: bytes(2) },
  q8_1: { scale: half(0), codes: bytes(4) },
  q8_k: { scale: 0, codes: bytes(4) },
  iq4_nl: { scale: half(0), codes: nibbles(2) },
  mxfp4: { scale: bytes(0), codes: nibbles(1) },
  nvfp4: { scale: (i) => [bits(i, 0, 7)], codes: (i) => [striped(4, 4, 8, i)] },
  q1_0: { scale: half(0), codes: (i) => [stream(2, 1, i)] },
  q2_0: { scale: half(0), codes: (i) => [stream(2, 2, i)] },
  tq1_0: { scale: half(52), codes: [TRITS] },
  tq2_0: { scale: half(64), codes: (i) => [striped(0, 2, 32, i)] },

  q2_k: {
    scale: half(80),
    offset: half(82),
    nested: { scales: (i) => [bits(i, 0, 4)], offsets: (i) => [bits(i, 4, 4)] },
    codes: (i) => [striped(16, 2, 32, i)],
  },
  q3_k: {
    scale: half(108),
    nested: { scales: (i) => [striped(96, 4, 8, i), striped(104, 2, 4, i)] },
    codes: (i) => [striped(32, 2, 32, i), striped(0, 1, 32, i)],
  },
  q4_k: { ...K_HEAD, codes: (i) => [striped(16, 4, 32, i)] },
  q5_k: { ...K_HEAD, codes: (i) => [striped(48, 4, 32, i), striped(16, 1, 32, i)] },
  q6_k: {
    scale: half(208),
    nested: { scales: bytes(192) },
    codes: (i) => [striped(0, 4, 64, i), striped(128, 2, 32, i)],
  },
  iq4_xs: {
    scale: half(0),
    nested: { scales: (i) => [stream(4, 4, i), stream(2, 2, i)] },
    codes: nibbles(8),
  },

  iq1_s: {
    scale: half(0),
    nested: { scales: (i) => [bits(34 + 2 * i, 12, 3)] },
    ...lattice('iq1_s', (p) => [
      stream(2, 8, p),
      stream(34 + 2 * over(p, 4), 3, p % 4),
      bits(34 + 2 * over(p, 4), 15, 1),
    ]),
  },
  iq1_m: {
    scale: () => [0, 1, 2, 3].map((word) => bits(48 + 2 * word, 12, 4)),
    nested: { scales: (i) => [stream(48 + 2 * over(i, 4), 3, i % 4)] },
    ...lattice('iq1_m', (p) => [stream(0, 8, p), stream(32, 4, p)]),
  },
  iq2_xxs: {
    scale: half(0),
    nested: { scales: (i) => [bits(6 + 8 * i, 28, 4)] },
    ...lattice(
      'iq2_xxs',
      (p) => [stream(2 + 8 * over(p, 4), 8, p % 4)],
      (g) => [stream(6 + 8 * over(g, 4), 7, g % 4)],
    ),
  },
  iq2_xs: {
    scale: half(0),
    nested: { scales: (i) => [stream(66, 4, i)] },
    ...lattice(
      'iq2_xs',
      (p) => [bits(2 + 2 * p, 0, 9)],
      (g) => [bits(2 + 2 * g, 9, 7)],
    ),
  },
  iq2_s: {
    scale: half(0),
    nested: { scales: (i) => [stream(74, 4, i)] },
    ...lattice('iq2_s', (p) => [stream(2, 8, p), stream(66, 2, p)], bytes(34)),
  },
  iq3_xxs: {
    scale: half(0),
    nested: { scales: (i) => [bits(66 + 4 * i, 28, 4)] },
    ...lattice('iq3_xxs', bytes(2), (g) => [stream(66 + 4 * over(g, 4), 7, g % 4)]),
  },
  iq3_s: {
    scale: half(0),
    nested: { scales: (i) => [stream(106, 4, i)] },
    ...lattice('iq3_s', (p) => [stream(2, 8, p), stream(66, 1, p)], bytes(74)),
  },
};
