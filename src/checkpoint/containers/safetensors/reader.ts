/** Reads a safetensors header. Unlike the format's own reader, it keeps what a cut-off file still has. */

import { fstatSync } from 'node:fs';

import { badInput, type Failure } from '../../../protocol/errors';
import type { Problem } from '../../../protocol/inspection';
import { formatBytes, formatShape, plural, someOf } from '../../../protocol/wording';
import { isJsonObject, readAt, reading } from '../../files';
import type { Json } from '../../checkpoint';
import { isDtype } from '../dtypes';
import { type Entry, specify } from '../entry';
import { describeImpostor } from '../impostors';

export const LENGTH_BYTES = 8;
/** The limit that the format sets. */
const LARGEST_HEADER = 100e6;

export interface Container {
  path: string;
  bytes: number;
  entries: Entry[];
  metadata: Record<string, string>;
  problems: Problem[];
}

export function readSafetensors(file: string): Promise<Container> {
  return reading(file, (descriptor) => {
    const { size } = fstatSync(descriptor);
    const { header, dataStart } = readHeader(file, descriptor, size);
    const { __metadata__: metadata, ...described } = header;
    const entries = Object.entries(described)
      .map(([name, description]) => parseEntry(file, name, description, dataStart))
      .sort((a, b) => a.offset - b.offset || a.bytes - b.bytes);
    return {
      path: file,
      bytes: size,
      entries,
      metadata: parseMetadata(metadata),
      problems: checkExtents(file, entries, dataStart, size),
    };
  });
}

const damaged = (file: string, cause: string): Failure =>
  badInput(`${file} has a damaged header: ${cause}. Download or export it again.`);

function readHeader(file: string, descriptor: number, size: number): { header: Json; dataStart: number } {
  const start = readAt(descriptor, 0, Buffer.alloc(512));
  const length = start.length < LENGTH_BYTES ? undefined : Number(start.readBigUInt64LE());
  if (length === undefined || length > LARGEST_HEADER) {
    const cause = length
      ? `claims a header of ${formatBytes(length)}, where the format allows 100 MB`
      : `has only ${plural(size, 'byte')}`;
    throw badInput(
      `${file} ${describeImpostor(start) ?? `is not a safetensors file, or is damaged: it ${cause}. Download it again.`}`,
    );
  }
  const dataStart = LENGTH_BYTES + length;
  if (dataStart > size) {
    throw badInput(
      `${file} is cut short: its header alone needs ${plural(dataStart, 'byte')}, and it has ${size}. Download it again.`,
    );
  }
  const text = readAt(descriptor, LENGTH_BYTES, Buffer.alloc(length)).toString();
  let header: unknown;
  try {
    header = JSON.parse(text);
  } catch {
    throw damaged(file, 'it is not JSON');
  }
  if (!isJsonObject(header)) throw damaged(file, 'it is not a JSON object');
  return { header, dataStart };
}

const areCounts = (value: unknown): value is number[] =>
  Array.isArray(value) && value.every((count) => Number.isSafeInteger(count) && count >= 0);

function parseEntry(file: string, name: string, description: unknown, dataStart: number): Entry {
  const { dtype, shape, data_offsets: offsets } = isJsonObject(description) ? description : ({} as Json);
  if (typeof dtype !== 'string' || !isDtype(dtype))
    throw damaged(file, `${name} has the unknown dtype ${JSON.stringify(dtype)}`);
  if (!areCounts(shape)) throw damaged(file, `the shape of ${name} is not a list of whole numbers`);
  const [start, end] = areCounts(offsets) && offsets.length === 2 ? offsets : [];
  if (start === undefined || end === undefined)
    throw damaged(file, `the offsets of ${name} are not two whole numbers`);
  const spec = specify(name, dtype, shape);
  if (spec.bytes !== end - start) {
    throw damaged(
      file,
      `${name} is ${dtype} of shape ${formatShape(shape)}, which takes ${spec.bytes} bytes, but its offsets span ${end - start}`,
    );
  }
  return { ...spec, file, offset: dataStart + start };
}

function parseMetadata(metadata: unknown): Record<string, string> {
  const pairs = Object.entries(isJsonObject(metadata) ? metadata : {});
  return Object.fromEntries(
    pairs.map(([key, value]) => [key, typeof value === 'string' ? value : JSON.stringify(value)]),
  );
}

function checkExtents(file: string, sorted: Entry[], dataStart: number, size: number): Problem[] {
  let [end, used] = [dataStart, dataStart];
  let previous = '';
  for (const { name, offset, bytes } of sorted.filter((entry) => entry.bytes > 0)) {
    if (offset < end) throw damaged(file, `${name} overlaps ${previous}`);
    [end, used, previous] = [offset + bytes, used + bytes, name];
  }
  const lost = sorted
    .filter(({ offset, bytes }) => bytes > 0 && offset + bytes > size)
    .map(({ name }) => name);
  if (lost.length > 0) {
    const sizes = `it has ${formatBytes(size)} of ${formatBytes(end)} (${plural(end - size, 'byte')} missing)`;
    const message = `${file} is cut short: ${sizes}, which leaves ${someOf(lost)} incomplete. Download it again.`;
    return [{ severity: 'error', message, tensor: lost[0] }];
  }
  if (used === size) return [];
  const message = `${file} has ${plural(size - used, 'byte')} outside any tensor, so other tools will refuse it. Download or export it again.`;
  return [{ severity: 'warning', message }];
}
