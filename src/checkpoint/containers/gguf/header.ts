/**
 * A GGUF's header under other metadata. A tensor's offset counts from the start of the data, so the table of
 * tensors and the data both carry over as bytes, whatever types they hold.
 */

import { type GgufValue, texts, u32, u64 } from './values';

/** All of a header but its values. */
export interface GgufFrame {
  version: number;
  /** More than there are values, if a key is repeated. */
  keyCount: number;
  tensorCount: number;
  tensorTable: Buffer;
  alignment: number;
  dataStart: number;
}

/** With the padding that puts the data on the file's alignment. */
export function encodeGgufHeader(frame: GgufFrame, values: Map<string, GgufValue>): Buffer {
  const pieces = [
    Buffer.from('GGUF'),
    u32(frame.version),
    u64(frame.tensorCount),
    u64(values.size),
    ...[...values].flatMap(([key, { encoded }]) => [texts([key]), encoded]),
    frame.tensorTable,
  ];
  const bytes = pieces.reduce((sum, { length }) => sum + length, 0);
  return Buffer.concat(pieces, Math.ceil(bytes / frame.alignment) * frame.alignment);
}
