/**
 * A GGUF's header, for replacing its metadata. A tensor's offset counts from the start of the data, so the
 * table of tensors and the data both carry over as bytes, whatever types they hold.
 */

import { GGML_TYPES } from '../../../formats/ggml';
import { badInput } from '../../../protocol/errors';
import { product } from '../../../protocol/geometry';
import { readRange } from '../../sources';
import { refuseCount, refuseLongName } from '../container';
import { type Cursor, parseHeader } from '../cursor';
import { type Dtype, DTYPES } from '../dtypes';
import { describeImpostor } from '../impostors';
import { ALIGNMENT, MOST_DIMENSIONS, MOST_KEYS, PLAIN_TYPES } from './reader';
import { GgufValue, readString, texts, u32, u64 } from './values';

export interface GgufHeader {
  version: number;
  values: Map<string, GgufValue>;
  /** Keys that the file gives more than once. `values` has the last of each. */
  repeatedKeys: string[];
  tensorCount: number;
  tensorTable: Buffer;
  alignment: number;
  dataStart: number;
  /** A whole file has at least this much data. A tensor of an unknown type counts as one byte. */
  leastDataBytes: number;
}

/** Writers use 32 to 4,096, or a huge page's 2 MiB. The header is padded to it in memory. */
const LARGEST_ALIGNMENT = 2 ** 26;

const BYTES_PER_WEIGHT = new Map<number, number>([
  ...Object.entries(PLAIN_TYPES).map(([dtype, id]) => [id, DTYPES[dtype as Dtype].bits / 8] as const),
  ...Object.values(GGML_TYPES).map(({ id, bytes, weights }) => [id, bytes / weights] as const),
]);

const alignUp = (bytes: number, alignment: number): number => Math.ceil(bytes / alignment) * alignment;

export async function readGgufHeader(file: string, size: number): Promise<GgufHeader> {
  const start = await readRange(file, 0, 512);
  if (start.toString('latin1', 0, 4) === 'GGUF') return parseHeader(file, 0, size, parse);
  throw badInput(`${file} ${describeImpostor(start) ?? 'is not a GGUF file. Choose a .gguf file.'}`);
}

function parse(cursor: Cursor): GgufHeader {
  cursor.skip(4);
  const version = cursor.unsigned(4);
  if (version !== 2 && version !== 3) {
    const kind = version % 2 ** 24 === 0 ? 'a big-endian GGUF file' : `GGUF version ${version}`;
    throw badInput(
      `${cursor.file} is ${kind}, and Quantlens reads little-endian versions 2 and 3. Download another release.`,
    );
  }
  const tensorCount = cursor.unsigned(8);
  const keyCount = cursor.unsigned(8);
  refuseCount(cursor.file, tensorCount);
  if (keyCount > MOST_KEYS)
    throw cursor.damaged(`it claims ${keyCount} keys, where the limit is ${MOST_KEYS}`);

  const values = new Map<string, GgufValue>();
  const repeatedKeys: string[] = [];
  for (let index = 0; index < keyCount; index++) {
    const key = refuseLongName(cursor.file, readString(cursor));
    if (values.has(key)) repeatedKeys.push(key);
    values.set(key, GgufValue.read(cursor));
  }
  const tableStart = cursor.position;
  let leastDataBytes = 0;
  for (let index = 0; index < tensorCount; index++)
    leastDataBytes = Math.max(leastDataBytes, readTensorEnd(cursor));

  const alignment = values.get('general.alignment')?.decode() ?? ALIGNMENT;
  if (
    typeof alignment !== 'number' ||
    !Number.isInteger(Math.log2(alignment)) ||
    alignment > LARGEST_ALIGNMENT
  )
    throw cursor.damaged(`its alignment is not a power of two of at most ${LARGEST_ALIGNMENT}`);
  const tensorTable = cursor.bytes.subarray(tableStart, cursor.position);
  const dataStart = alignUp(cursor.position, alignment);
  return { version, values, repeatedKeys, tensorCount, tensorTable, alignment, dataStart, leastDataBytes };
}

function readTensorEnd(cursor: Cursor): number {
  const name = refuseLongName(cursor.file, readString(cursor));
  const rank = cursor.unsigned(4);
  if (rank > MOST_DIMENSIONS) throw cursor.damaged(`${name} has ${rank} dimensions`);
  const weights = product(Array.from({ length: rank }, () => cursor.unsigned(8)));
  const bytesPerWeight = BYTES_PER_WEIGHT.get(cursor.unsigned(4));
  const offset = cursor.unsigned(8);
  return offset + (bytesPerWeight ? weights * bytesPerWeight : Math.min(weights, 1));
}

/** With the padding that puts the data on the file's alignment. */
export function encodeGgufHeader({
  version,
  values,
  tensorCount,
  tensorTable,
  alignment,
}: GgufHeader): Buffer {
  const pieces = [
    Buffer.from('GGUF'),
    u32(version),
    u64(tensorCount),
    u64(values.size),
    ...[...values].flatMap(([key, { encoded }]) => [texts([key]), encoded]),
    tensorTable,
  ];
  const bytes = pieces.reduce((sum, { length }) => sum + length, 0);
  return Buffer.concat(pieces, alignUp(bytes, alignment));
}
