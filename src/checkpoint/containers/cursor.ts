/** Reading a header whose length is not known until its end. */

import { badInput, type Failure } from '../../protocol/errors';
import { formatBytes } from '../../protocol/wording';
import { LIMITS } from '../limits';
import { readRange } from '../sources';
import { COMPARE_IT } from './advice';
import { damaged } from './container';

const FIRST_READ_BYTES = 2 ** 20;

class OutOfBytes extends Error {
  constructor(readonly needed: number) {
    super();
  }
}

/** Little-endian. */
export class Cursor {
  position = 0;

  constructor(
    readonly file: string,
    readonly bytes: Buffer,
  ) {}

  damaged(cause: string): Failure {
    return damaged(this.file, cause);
  }

  /** Gives the position that it left. */
  skip(length: number): number {
    if (this.position + length > this.bytes.length) throw new OutOfBytes(this.position + length);
    return (this.position += length) - length;
  }

  take(length: number): Buffer {
    return this.bytes.subarray(this.skip(length), this.position);
  }

  unsigned(length: 1 | 2 | 4 | 8): number {
    return length === 8
      ? this.unsigned(4) + 2 ** 32 * this.unsigned(4)
      : this.bytes.readUIntLE(this.skip(length), length);
  }

  line(): string {
    const end = this.bytes.indexOf('\n', this.position);
    return this.take((end < 0 ? this.bytes.length : end) + 1 - this.position)
      .toString()
      .slice(0, -1);
  }
}

/** Runs `parse` on more and more of a part of a file, until it has enough. */
export async function parseHeader<Header>(
  file: string,
  start: number,
  available: number,
  parse: (cursor: Cursor) => Header,
): Promise<Header> {
  let bytes: Buffer = Buffer.alloc(0);
  for (let wanted = FIRST_READ_BYTES; ;) {
    const length = Math.min(wanted, available, LIMITS.headerBytes);
    bytes = Buffer.concat([bytes, await readRange(file, start + bytes.length, length - bytes.length)]);
    try {
      return parse(new Cursor(file, bytes));
    } catch (error) {
      if (!(error instanceof OutOfBytes)) throw error;
      if (error.needed > LIMITS.headerBytes)
        throw damaged(file, `it would be longer than ${formatBytes(LIMITS.headerBytes)}`);
      if (error.needed > available || bytes.length < length)
        throw badInput(`${file} is cut short or damaged: it ends inside its header. ${COMPARE_IT}`);
      wanted = Math.max(4 * wanted, error.needed);
    }
  }
}
