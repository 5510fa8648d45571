/**
 * The .dat that llama-imatrix wrote before GGUF. All numbers have 32 bits. After the count of entries, each has
 * the length of its name, the name, a count of chunks, a count of floats, and the floats. A note on the text may follow.
 */

import { readRange } from '../sources';
import { LIMITS } from '../limits';
import { type Container, cutShort, damaged, endsEarly, refuseCount } from './container';
import { type Entry, specify } from './entry';

/** Headers lie between the floats. One read takes in many, which spares requests to the Hub. */
const WINDOW_BYTES = 2 ** 20;

/** It has no mark, but no text or other container starts with two small numbers and a tensor's name. */
export function isLegacyImatrix(start: Buffer): boolean {
  if (start.length < 8 || start.readUInt32LE(0) > LIMITS.tensors) return false;
  const nameLength = start.readUInt32LE(4);
  return (
    nameLength <= start.length - 8 && /^[\w.]+\.weight$/.test(start.toString('latin1', 8, 8 + nameLength))
  );
}

/** The entries are named as in a GGUF imatrix. The experts of a stack lie end to end in one row. */
export async function readLegacyImatrix(file: string, size: number): Promise<Container> {
  let window: { start: number; bytes: Buffer } = { start: 0, bytes: Buffer.alloc(0) };
  let position = 0;
  const take = async (length: number): Promise<Buffer> => {
    if (position + length > size) throw endsEarly(file, 'it ends before its last entry');
    if (position + length > window.start + window.bytes.length)
      window = { start: position, bytes: await readRange(file, position, WINDOW_BYTES) };
    position += length;
    return window.bytes.subarray(position - length - window.start, position - window.start);
  };
  const takeCount = async (): Promise<number> => (await take(4)).readUInt32LE();

  const count = await takeCount();
  refuseCount(file, count);
  const entries: Entry[] = [];
  for (let index = 0; index < count; index++) {
    const nameLength = await takeCount();
    if (nameLength === 0 || nameLength > LIMITS.nameLength)
      throw damaged(file, `entry ${index + 1} claims a name of ${nameLength} characters`);
    const name = (await take(nameLength)).toString();
    const counts = { ...specify(`${name}.counts`, 'I32', [1]), file, offset: position };
    position += counts.bytes;
    const sums = { ...specify(`${name}.in_sum2`, 'F32', [await takeCount()]), file, offset: position };
    position += sums.bytes;
    entries.push(counts, sums);
  }
  return {
    kind: 'imatrix',
    path: file,
    bytes: size,
    entries,
    metadata: {},
    problems: cutShort(file, entries, size),
  };
}
