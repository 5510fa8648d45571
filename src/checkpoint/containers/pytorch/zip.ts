/** Finds the files of a zip archive. Tensors are stored uncompressed, so they are then read in place. */

import { badInput } from '../../../protocol/errors';
import { readRange } from '../../sources';
import { COMPARE_IT, FINISH_IT } from '../advice';
import { type Cursor, parseHeader } from '../cursor';

const TAIL_BYTES = 2 ** 16 + 128;
/** A field with this value has its real one in a ZIP64 record. */
const OVERFLOWN = 2 ** 32 - 1;

export interface Member {
  bytes: number;
  isCompressed: boolean;
  header: number;
}

export async function listZip(file: string, size: number): Promise<Map<string, Member>> {
  const tail = await readRange(file, Math.max(0, size - TAIL_BYTES), TAIL_BYTES);
  const [end, wide] = ['PK\x05\x06', 'PK\x06\x06'].map((mark) =>
    tail.lastIndexOf(mark, undefined, 'latin1'),
  ) as [number, number];
  if (end < 0 || end + 22 > tail.length)
    throw badInput(
      `${file} is a zip archive that is cut short: its list of contents is missing. ${FINISH_IT}`,
    );
  const isWide = wide >= 0 && wide + 76 <= end && end - wide < 128;
  const [count, start] = isWide
    ? [tail.readBigUInt64LE(wide + 32), tail.readBigUInt64LE(wide + 48)]
    : [tail.readUInt16LE(end + 10), tail.readUInt32LE(end + 16)];
  const position = Math.min(size, Number(start));
  return parseHeader(file, position, size - position, (cursor) => {
    const members = new Map<string, Member>();
    for (let index = 0; index < count; index++) members.set(...readMember(cursor));
    return members;
  });
}

function readMember(cursor: Cursor): [string, Member] {
  const fixed = cursor.take(46);
  if (fixed.toString('latin1', 0, 4) !== 'PK\x01\x02')
    throw cursor.damaged('its list of contents is not one');
  const [name, extra] = [cursor.take(fixed.readUInt16LE(28)).toString(), cursor.take(fixed.readUInt16LE(30))];
  cursor.skip(fixed.readUInt16LE(32));
  let next = 0;
  while (next + 4 <= extra.length && extra.readUInt16LE(next) !== 1) next += 4 + extra.readUInt16LE(next + 2);
  const [bytes = 0, , header = 0] = [24, 20, 42].map((at) => {
    const value = fixed.readUInt32LE(at);
    return value === OVERFLOWN && next + 12 <= extra.length
      ? Number(extra.readBigUInt64LE((next += 8) - 4))
      : value;
  });
  return [name, { bytes, header, isCompressed: fixed.readUInt16LE(10) !== 0 }];
}

/** Where a member's bytes start. */
export async function startOf(file: string, size: number, { header, isCompressed }: Member): Promise<number> {
  if (isCompressed)
    throw badInput(
      `${file} is a compressed zip archive, which torch.save does not write. Unpack it, and open what it holds.`,
    );
  const local = await readRange(file, Math.min(size, header), 30);
  if (local.length < 30 || local.toString('latin1', 0, 4) !== 'PK\x03\x04')
    throw badInput(`${file} is a damaged zip archive. ${COMPARE_IT}`);
  return header + 30 + local.readUInt16LE(26) + local.readUInt16LE(28);
}
