/** The typed values of GGUF's metadata. */

import { Cursor } from '../cursor';

const UINT16 = 2;
const [UINT32, INT32, FLOAT32, BOOL, STRING, ARRAY] = [4, 5, 6, 7, 8, 9];
const DEEPEST = 4;
/** Ten times the largest vocabularies. */
const LONGEST_ARRAY = 2 ** 23;

/** By type id: the size, and how to read it. */
const SCALARS: Partial<Record<number, [number, (bytes: Buffer) => unknown]>> = {
  0: [1, (bytes) => bytes.readUInt8()],
  1: [1, (bytes) => bytes.readInt8()],
  [UINT16]: [2, (bytes) => bytes.readUInt16LE()],
  3: [2, (bytes) => bytes.readInt16LE()],
  [UINT32]: [4, (bytes) => bytes.readUInt32LE()],
  [INT32]: [4, (bytes) => bytes.readInt32LE()],
  [FLOAT32]: [4, (bytes) => shortest(bytes.readFloatLE())],
  [BOOL]: [1, (bytes) => bytes[0] !== 0],
  10: [8, (bytes) => Number(bytes.readBigUInt64LE())],
  11: [8, (bytes) => Number(bytes.readBigInt64LE())],
  12: [8, (bytes) => bytes.readDoubleLE()],
};

/** 1e-5, rather than the 9.99999974e-6 that F32 makes of it. */
function shortest(value: number): number {
  const short = Number(value.toPrecision(6));
  return Math.fround(short) === value ? short : value;
}

/** A bare number is an unsigned integer. All but `short`, which is unsigned too, take 32 bits. */
type PlainValue =
  | string
  | boolean
  | number
  | { short: number }
  | { signed: number }
  | { float: number }
  | { flags: boolean[] }
  | string[]
  | Int32Array
  | Float32Array;

/** It stays as bytes until it is asked for, since a vocabulary has hundreds of thousands of strings. */
export class GgufValue {
  /** `encoded` starts with the type. */
  constructor(readonly encoded: Buffer) {}

  static read(cursor: Cursor): GgufValue {
    const start = cursor.position;
    walk(cursor, cursor.unsigned(4), false);
    return new GgufValue(cursor.bytes.subarray(start, cursor.position));
  }

  static of(value: PlainValue): GgufValue {
    const encode = (): Uint8Array[] => {
      if (typeof value === 'string') return [u32(STRING), texts([value])];
      if (typeof value === 'boolean') return [u32(BOOL), Uint8Array.of(Number(value))];
      if (typeof value === 'number') return [u32(UINT32), u32(value)];
      if ('short' in value) return [u32(UINT16), new Uint8Array(Uint16Array.of(value.short).buffer)];
      if ('signed' in value) return [u32(INT32), u32(value.signed)];
      if ('float' in value) return [u32(FLOAT32), new Uint8Array(Float32Array.of(value.float).buffer)];
      if ('flags' in value)
        return [u32(ARRAY), u32(BOOL), u64(value.flags.length), Uint8Array.from(value.flags, Number)];
      if (Array.isArray(value)) return [u32(ARRAY), u32(STRING), u64(value.length), texts(value)];
      return [
        u32(ARRAY),
        u32(value instanceof Int32Array ? INT32 : FLOAT32),
        u64(value.length),
        new Uint8Array(value.slice().buffer),
      ];
    };
    return new GgufValue(Buffer.concat(encode()));
  }

  /** Of an array. */
  get length(): number | undefined {
    return this.encoded.readUInt32LE() === ARRAY ? this.encoded.readUInt32LE(8) : undefined;
  }

  decode(): unknown {
    const cursor = new Cursor('', this.encoded);
    return walk(cursor, cursor.unsigned(4), true);
  }
}

/** A key without a value is not written. */
export type Metadata = Record<string, PlainValue | undefined>;

export const encodeMetadata = (metadata: Metadata): [string, GgufValue][] =>
  Object.entries(metadata).flatMap(([key, value]): [string, GgufValue][] =>
    value === undefined ? [] : [[key, GgufValue.of(value)]],
  );

export const readString = (cursor: Cursor): string => cursor.take(cursor.unsigned(8)).toString();

function walk(cursor: Cursor, type: number, keep: boolean, depth = 0): unknown {
  const scalar = SCALARS[type];
  if (scalar) return scalar[1](cursor.take(scalar[0]));
  if (type === STRING) return keep ? readString(cursor) : cursor.skip(cursor.unsigned(8));
  if (type !== ARRAY) throw cursor.damaged(`a value has the unknown type ${type}`);
  const [itemType, length] = [cursor.unsigned(4), cursor.unsigned(8)];
  if (length > LONGEST_ARRAY || depth >= DEEPEST)
    throw cursor.damaged(`an array has over ${LONGEST_ARRAY} items, or is nested over ${DEEPEST} deep`);
  if (keep) return Array.from({ length }, () => walk(cursor, itemType, true, depth + 1));
  const [size] = SCALARS[itemType] ?? [];
  if (size) cursor.skip(size * length);
  else for (let item = 0; item < length; item++) walk(cursor, itemType, false, depth + 1);
  return undefined;
}

export const u32 = (value: number): Uint8Array => new Uint8Array(Uint32Array.of(value).buffer);
export const u64 = (value: number): Uint8Array => new Uint8Array(BigUint64Array.of(BigInt(value)).buffer);

export function texts(values: string[]): Buffer {
  const bytes = Buffer.alloc(values.reduce((sum, value) => sum + 8 + Buffer.byteLength(value), 0));
  let position = 0;
  for (const value of values) {
    const length = bytes.write(value, position + 8);
    bytes.writeUInt32LE(length, position);
    position += 8 + length;
  }
  return bytes;
}
