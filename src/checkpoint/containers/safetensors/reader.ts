/** Reads a safetensors header. Unlike the format's own reader, it keeps what a cut-off file still has. */

import { badInput } from '../../../protocol/errors';
import type { Problem } from '../../../protocol/inspection';
import { formatBytes, formatShape, plural } from '../../../protocol/wording';
import { type Json, sumBytes } from '../../checkpoint';
import { isJsonObject } from '../../files';
import { isTooDeep, LIMITS, TOO_DEEP } from '../../limits';
import { readRange } from '../../sources';
import { COMPARE_IT } from '../advice';
import {
  type Container,
  cutShort,
  damaged,
  endsEarly,
  refuseCount,
  refuseLongName,
  refuseOverlaps,
} from '../container';
import { isDtype } from '../dtypes';
import { type Entry, specify } from '../entry';

export const LENGTH_BYTES = 8;

/** `start` is the file's first bytes. */
export async function readSafetensors(file: string, size: number, start: Buffer): Promise<Container> {
  const { header, dataStart } = await readHeader(file, size, start);
  const names = Object.keys(header).filter((name) => name !== '__metadata__');
  refuseCount(file, names.length);
  const entries = names
    .map((name) => parseEntry(file, refuseLongName(file, name), header[name], dataStart))
    .sort((a, b) => a.offset - b.offset || a.bytes - b.bytes);
  return {
    kind: 'safetensors',
    path: file,
    bytes: size,
    entries,
    metadata: parseMetadata(header.__metadata__),
    problems: checkExtents(file, entries, dataStart, size),
  };
}

async function readHeader(
  file: string,
  size: number,
  start: Buffer,
): Promise<{ header: Json; dataStart: number }> {
  const length = start.length < LENGTH_BYTES ? undefined : Number(start.readBigUInt64LE());
  if (length === undefined || length > LIMITS.headerBytes) {
    const cause = length
      ? `claims a header of ${formatBytes(length)}, where the format allows 100 MB`
      : `has only ${plural(size, 'byte')}`;
    throw badInput(`${file} is not a safetensors file, or is damaged: it ${cause}. ${COMPARE_IT}`);
  }
  const dataStart = LENGTH_BYTES + length;
  if (dataStart > size)
    throw endsEarly(file, `its header alone needs ${plural(dataStart, 'byte')}, and it has ${size}`);
  const text = (await readRange(file, LENGTH_BYTES, length)).toString();
  if (isTooDeep(text)) throw damaged(file, TOO_DEEP);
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
    throw badInput(
      `${file}: ${name} has the unknown dtype ${JSON.stringify(dtype)}. It needs a newer Quantlens, or saving in another dtype.`,
    );
  if (!areCounts(shape)) throw damaged(file, `the shape of ${name} is not a list of whole numbers`);
  if (shape.length > LIMITS.dimensions)
    throw damaged(file, `${name} has over ${LIMITS.dimensions} dimensions`);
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

function checkExtents(file: string, entries: Entry[], dataStart: number, size: number): Problem[] {
  refuseOverlaps(file, entries);
  const [lost, used] = [cutShort(file, entries, size), dataStart + sumBytes(entries)];
  if (lost.length > 0 || used === size) return lost;
  const message = `${file} has ${plural(size - used, 'byte')} outside any tensor, so other tools will refuse it. Its writer left gaps, or a resumed download added to it. The tensors are read where the header puts them. ${COMPARE_IT}`;
  return [{ severity: 'warning', message }];
}
