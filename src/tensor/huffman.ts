/** Codes as words of varying length. `docs/packed-layout.md` specifies the bytes. */

import type { Shape } from '../protocol/geometry';
import { addon } from './addon';
import { currentDevice } from './device';
import { Tensor } from './tensor';

const CODES = 2 ** 16;
/** The lowest and the highest code that occur. */
const RANGE_BYTES = 4;

/** The least that a tensor can come to: its range, one length, and a bit for each code. */
export const fewestCodedBytes = (count: number): number => RANGE_BYTES + 1 + Math.ceil(count / 8);

export function huffmanLengths(counts: readonly number[]): number[] {
  interface Tree {
    count: number;
    leaves: number[];
  }
  const lengths = counts.map(() => Number(counts.length === 1));
  const leaves = counts
    .map((count, leaf): Tree => ({ count, leaves: [leaf] }))
    .sort((a, b) => a.count - b.count);
  // Joined trees are made in ascending order, so the lightest is at the head of one of two queues.
  const joined: Tree[] = [];
  const lightest = (): Tree | undefined =>
    ((leaves[0]?.count ?? Infinity) <= (joined[0]?.count ?? Infinity) ? leaves : joined).shift();
  for (let [a, b] = [lightest(), lightest()]; a && b; [a, b] = [lightest(), lightest()]) {
    const tree = { count: a.count + b.count, leaves: a.leaves.concat(b.leaves) };
    for (const leaf of tree.leaves) lengths[leaf] = (lengths[leaf] ?? 0) + 1;
    joined.push(tree);
  }
  return lengths;
}

export interface Wording {
  /** By code. */
  lengths: Uint8Array;
  lowest: number;
  highest: number;
  bytes: number;
}

export function wordingOf(codes: Tensor): Wording {
  const pairs = addon().countCodes(codes.handle);
  const [used = [], counts = []] = [0, 1].map((side) => pairs.filter((_, index) => index % 2 === side));
  const [lengths, lowest, highest] = [new Uint8Array(CODES), used[0] ?? 0, used.at(-1) ?? 0];
  let bits = 0;
  huffmanLengths(counts).forEach((length, index) => {
    lengths[used[index] ?? 0] = length;
    bits += length * (counts[index] ?? 0);
  });
  return { lengths, lowest, highest, bytes: RANGE_BYTES + highest - lowest + 1 + Math.ceil(bits / 8) };
}

/** Whatever is left of the room is zeros. */
export function writeCoded(codes: Tensor, room: number): Uint8Array {
  const [{ lengths, lowest, highest }, bytes] = [wordingOf(codes), new Uint8Array(room)];
  bytes.set(new Uint8Array(Uint16Array.of(lowest, highest).buffer));
  bytes.set(lengths.subarray(lowest, highest + 1), RANGE_BYTES);
  addon().writeWords(codes.handle, lengths, bytes.subarray(RANGE_BYTES + highest - lowest + 1));
  return bytes;
}

/** Nothing, if the bytes are damaged. */
export function readCoded(bytes: Uint8Array, { rows, columns }: Shape): Tensor | undefined {
  const [lowest = 0, highest = 0] = new Uint16Array(Uint8Array.from(bytes.subarray(0, RANGE_BYTES)).buffer);
  const [lengths, start, shape] = [
    new Uint8Array(CODES),
    RANGE_BYTES + Math.max(0, highest - lowest + 1),
    { rows, columns },
  ];
  lengths.set(bytes.subarray(RANGE_BYTES, start), lowest);
  const handle = addon().readWords(bytes.subarray(start), lengths, shape, currentDevice());
  return handle ? new Tensor(handle, shape, 'codes', currentDevice()) : undefined;
}
