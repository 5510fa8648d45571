/** GGUF's values to and from text, with nothing lost: 64-bit integers stay exact, and a float reads back as its own bits. */

import { badInput } from '../../../protocol/errors';
import type { ScalarType, ShownValue, ValueType } from '../../../protocol/metadata';
import { Cursor } from '../cursor';
import { GgufValue, texts, u32, u64 } from './values';

const ARRAY = 9;
/** The array's own type, its items' type and its length. */
const ARRAY_HEADER_BYTES = 16;

interface Codec {
  id: number;
  /** Of a string, the length comes first. */
  bytes?: number;
  /** What it takes, to end a sentence. */
  takes: string;
  /** Nothing, if the text does not fit. */
  parse(text: string): Uint8Array | undefined;
  format(bytes: Buffer): string;
}

function integer(id: number, bytes: number, isSigned: boolean): Codec {
  const bits = 8 * bytes;
  const least = isSigned ? -(2n ** BigInt(bits - 1)) : 0n;
  const most = least + 2n ** BigInt(bits) - 1n;
  return {
    id,
    bytes,
    takes: `a whole number from ${least} to ${most}`,
    parse(text) {
      if (!/^\s*[+-]?\d+\s*$/.test(text)) return undefined;
      const value = BigInt(text);
      if (value < least || value > most) return undefined;
      return new Uint8Array(BigUint64Array.of(value).buffer, 0, bytes);
    },
    format(stored) {
      const unsigned = Buffer.concat([stored], 8).readBigUInt64LE();
      return String(isSigned ? BigInt.asIntN(bits, unsigned) : unsigned);
    },
  };
}

export const DECIMAL = /^\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*$/i;

function float(id: number, bytes: 4 | 8, range: string): Codec {
  const round = bytes === 4 ? Math.fround : Number;
  return {
    id,
    bytes,
    takes: `0 or a number of magnitude ${range}`,
    parse(text) {
      const value = round(Number(text));
      const overflows = !Number.isFinite(value);
      const underflows = value === 0 && /^[^e]*[1-9]/i.test(text);
      const fits = DECIMAL.test(text) ? !overflows && !underflows : /^\s*(NaN|-?Infinity)\s*$/.test(text);
      return fits ? new Uint8Array((bytes === 4 ? Float32Array : Float64Array).of(value).buffer) : undefined;
    },
    format(stored) {
      const value = bytes === 4 ? stored.readFloatLE() : stored.readDoubleLE();
      if (Object.is(value, -0)) return '-0';
      // The fewest digits that give the same bits.
      for (let digits = 1; digits <= 9; digits++) {
        const short = Number(value.toPrecision(digits));
        if (round(short) === value) return String(short);
      }
      return String(value);
    },
  };
}

const CODECS: Record<ScalarType, Codec> = {
  uint8: integer(0, 1, false),
  int8: integer(1, 1, true),
  uint16: integer(2, 2, false),
  int16: integer(3, 2, true),
  uint32: integer(4, 4, false),
  int32: integer(5, 4, true),
  float32: float(6, 4, '1e-45 to 3.4e38'),
  bool: {
    id: 7,
    bytes: 1,
    takes: 'true or false',
    parse: (text) =>
      /^\s*(true|false)\s*$/i.test(text) ? Uint8Array.of(Number(/true/i.test(text))) : undefined,
    format: (stored) => String(stored[0] !== 0),
  },
  string: {
    id: 8,
    takes: 'text',
    parse: (text) => texts([text]),
    format: (stored) => stored.toString('utf8', 8),
  },
  uint64: integer(10, 8, false),
  int64: integer(11, 8, true),
  float64: float(12, 8, '5e-324 to 1.7e308'),
};

const scalarWithId = (id: number): ScalarType | undefined =>
  (Object.keys(CODECS) as ScalarType[]).find((type) => CODECS[type].id === id);

/** Of a value, or of an array's items. */
export const scalarOf = (type: ValueType): ScalarType => type.replace('[]', '') as ScalarType;

export function typeOf({ encoded }: GgufValue): ShownValue['type'] {
  return scalarWithId(encoded.readUInt32LE()) ?? `${scalarWithId(encoded.readUInt32LE(4)) ?? 'array'}[]`;
}

function encode(subject: string, type: ScalarType, text: string): Uint8Array {
  const bytes = CODECS[type].parse(text);
  if (bytes) return bytes;
  throw badInput(
    `${subject} is of type ${type}, which "${text.slice(0, 60)}" does not fit. Give ${CODECS[type].takes}.`,
  );
}

/** The items of a JSON array, as text. Numbers do not pass through JSON.parse, which would round them. */
export function splitArray(text: string, isOfStrings: boolean): string[] | undefined {
  const inner = /^\[(.*)\]$/s.exec(text.trim())?.[1];
  if (inner === undefined) return undefined;
  if (!isOfStrings) return inner.trim() === '' ? [] : inner.split(',').map((item) => item.trim());
  try {
    const items = JSON.parse(text) as unknown[];
    return items.every((item) => typeof item === 'string') ? items : undefined;
  } catch {
    return undefined;
  }
}

const arrayOf = (type: ScalarType, items: Uint8Array[]): GgufValue =>
  new GgufValue(Buffer.concat([u32(ARRAY), u32(CODECS[type].id), u64(items.length), ...items]));

/** `key` is for messages. */
export function parseValue(key: string, type: ValueType, text: string): GgufValue {
  const scalar = scalarOf(type);
  if (scalar === type)
    return new GgufValue(Buffer.concat([u32(CODECS[scalar].id), encode(key, scalar, text)]));
  const items = splitArray(text, scalar === 'string');
  const example = scalar === 'string' ? '["a", "b"]' : scalar === 'bool' ? '[true, false]' : '[1, 2]';
  if (!items) throw badInput(`${key} is of type ${type}. Give a JSON array such as ${example}.`);
  return arrayOf(
    scalar,
    items.map((item, index) => encode(`${key}[${index}]`, scalar, item)),
  );
}

/** The bytes of each item. Some vocabularies hold tokens that are not UTF-8, which would not survive as text. */
function itemsOf({ encoded, length = 0 }: GgufValue, type: ScalarType): Buffer[] {
  const cursor = new Cursor('', encoded);
  cursor.skip(ARRAY_HEADER_BYTES);
  return Array.from({ length }, () =>
    cursor.take(CODECS[type].bytes ?? 8 + encoded.readUInt32LE(cursor.position)),
  );
}

export function formatValue(value: GgufValue): string {
  const type = typeOf(value);
  if (type === 'array[]') return JSON.stringify(value.decode());
  const scalar = scalarOf(type);
  if (scalar === type) return CODECS[scalar].format(value.encoded.subarray(4));
  const items = itemsOf(value, scalar).map((item) => CODECS[scalar].format(item));
  return `[${(scalar === 'string' ? items.map((item) => JSON.stringify(item)) : items).join(', ')}]`;
}

/** One item of an array of `type`, as a value of its own. */
export function arrayItemAt(array: GgufValue, type: ScalarType, index: number): GgufValue {
  return new GgufValue(
    Buffer.concat([u32(CODECS[type].id), ...itemsOf(array, type).slice(index, index + 1)]),
  );
}

export function withItem(array: GgufValue, type: ScalarType, index: number, item: GgufValue): GgufValue {
  return arrayOf(type, (itemsOf(array, type) as Uint8Array[]).with(index, item.encoded.subarray(4)));
}
