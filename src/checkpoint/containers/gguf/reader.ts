import { GGML_TYPES, type GgmlName } from '../../../formats/ggml';
import { badInput } from '../../../protocol/errors';
import { product } from '../../../protocol/geometry';
import { type Container, cutShort, refuseCount, refuseLongName, refuseOverlaps } from '../container';
import { type Cursor, parseHeader } from '../cursor';
import type { Dtype } from '../dtypes';
import { type Entry, specify } from '../entry';
import type { GgufFrame } from './header';
import { GgufValue, readString } from './values';

export const ALIGNMENT = 32;
const MOST_KEYS = 2 ** 16;
const MOST_DIMENSIONS = 4;

export const PLAIN_TYPES: Partial<Record<Dtype, number>> = {
  F32: 0,
  F16: 1,
  I8: 24,
  I16: 25,
  I32: 26,
  I64: 27,
  F64: 28,
  BF16: 30,
};

export async function readGguf(file: string, size: number): Promise<Container> {
  const { values, frame, entries: listed } = await parseHeader(file, 0, size, parse);
  const entries = measureUnknown(listed, size);
  refuseOverlaps(file, entries);
  return {
    kind: 'gguf',
    path: file,
    bytes: size,
    entries,
    metadata: {},
    values,
    frame,
    problems: cutShort(file, entries, size),
  };
}

/** A tensor of an unknown type is taken to reach the next. It has a byte at least, so that a cut before it shows. */
function measureUnknown(entries: Entry[], size: number): Entry[] {
  const starts = [...new Set(entries.map(({ offset }) => offset))].sort((a, b) => a - b);
  const ends = new Map(starts.map((start, index) => [start, starts[index + 1]]));
  return entries.map((entry) =>
    entry.unknownType === undefined || product(entry.dimensions) === 0
      ? entry
      : { ...entry, bytes: Math.max(1, (ends.get(entry.offset) ?? size) - entry.offset) },
  );
}

const readName = (cursor: Cursor): string => refuseLongName(cursor.file, readString(cursor));

function parse(cursor: Cursor): { values: Map<string, GgufValue>; frame: GgufFrame; entries: Entry[] } {
  cursor.skip(4);
  const version = cursor.unsigned(4);
  if (version !== 2 && version !== 3) {
    const isBigEndian = version > 0 && version % 2 ** 24 === 0;
    throw badInput(
      isBigEndian
        ? `${cursor.file} is a big-endian GGUF file, and Quantlens reads little-endian ones. Convert it with llama.cpp's gguf_convert_endian.py.`
        : `${cursor.file} is GGUF version ${version}, and Quantlens reads versions 2 and 3. Use another release of the model, or the original.`,
    );
  }
  const [tensors, keys] = [cursor.unsigned(8), cursor.unsigned(8)];
  refuseCount(cursor.file, tensors);
  if (keys > MOST_KEYS) throw cursor.damaged(`it claims ${keys} keys, where the limit is ${MOST_KEYS}`);

  const values = new Map<string, GgufValue>();
  for (let key = 0; key < keys; key++) values.set(readName(cursor), GgufValue.read(cursor));
  const tableStart = cursor.position;
  const entries: Entry[] = [];
  while (entries.length < tensors) entries.push(readTensor(cursor));

  const alignment = values.get('general.alignment')?.decode() ?? ALIGNMENT;
  if (typeof alignment !== 'number' || !Number.isInteger(Math.log2(alignment)))
    throw cursor.damaged('its alignment is not a power of two');
  const dataStart = Math.ceil(cursor.position / alignment) * alignment;
  const tensorTable = cursor.bytes.subarray(tableStart, cursor.position);
  const frame = { version, keyCount: keys, tensorCount: tensors, tensorTable, alignment, dataStart };
  return { values, frame, entries: entries.map((entry) => ({ ...entry, offset: dataStart + entry.offset })) };
}

function readTensor(cursor: Cursor): Entry {
  const [name, rank] = [readName(cursor), cursor.unsigned(4)];
  if (rank > MOST_DIMENSIONS) throw cursor.damaged(`${name} has ${rank} dimensions`);
  const dimensions = Array.from({ length: rank }, () => cursor.unsigned(8)).reverse();
  const [id, offset, { file }] = [cursor.unsigned(4), cursor.unsigned(8), cursor];
  if (!Number.isSafeInteger(offset + 8 * product(dimensions.map((length) => length || 1))))
    throw cursor.damaged(`the size or place of ${name} is beyond any file`);

  const dtype = (Object.keys(PLAIN_TYPES) as Dtype[]).find((known) => PLAIN_TYPES[known] === id);
  if (dtype) return { ...specify(name, dtype, dimensions), file, offset };
  const type = (Object.keys(GGML_TYPES) as GgmlName[]).find((known) => GGML_TYPES[known].id === id);
  if (!type) return { name, dtype: 'U8', dimensions, bytes: 0, file, offset, unknownType: id };
  const { weights, bytes } = GGML_TYPES[type];
  if ((dimensions.at(-1) ?? 1) % weights !== 0)
    throw cursor.damaged(`${name} is ${type}, whose ${weights} weights to a block do not divide its rows`);
  return {
    ...specify(name, 'U8', [(product(dimensions) / weights) * bytes]),
    file,
    offset,
    ggml: { type, dimensions },
  };
}
