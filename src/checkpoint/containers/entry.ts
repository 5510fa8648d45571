/** A tensor as a container stores it: a run of bytes with a dtype and dimensions. */

import type { GgmlName } from '../../formats/ggml';
import { badInput, type Failure } from '../../protocol/errors';
import { matrixShape, product, type Span } from '../../protocol/geometry';
import type { Matrix } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { readAt, reading } from '../files';
import { isRemote } from '../hub/address';
import { withRange } from '../sources';
import { FINISH_IT } from './advice';
import { decodeBytes, type Dtype, DTYPES } from './dtypes';

export interface EntrySpec {
  name: string;
  dtype: Dtype;
  dimensions: number[];
  bytes: number;
  /** For a stack that is written a matrix at a time: their names, in order. */
  pieces?: string[];
}

export interface Entry extends EntrySpec {
  file: string;
  offset: number;
  /** The bytes are records of this GGUF type, and stand for a tensor of these dimensions. */
  ggml?: { type: GgmlName; dimensions: number[] };
  /** The id of a GGUF type that we do not know. `dimensions` are the tensor's, and `bytes` reach to the next one. */
  unknownType?: number;
  /** In a GGUF, the factor of its values: one, or one for each matrix of a stack. */
  scale?: Entry;
  /** The tensor is the transpose of the matrix that is stored. */
  isTransposed?: boolean;
}

export function specify(name: string, dtype: Dtype, dimensions: number[]): EntrySpec {
  return { name, dtype, dimensions, bytes: (product(dimensions) * DTYPES[dtype].bits) / 8 };
}

export const SPARE_BYTES = 2 ** 23;
const MOST_BYTES_AT_ONCE = 4 * SPARE_BYTES;
let spare: Buffer | undefined;

/** For bytes on their way to or from a file, until the next `await`. Paging in a fresh buffer takes as long as filling it. */
export const spareBuffer = (): Buffer => (spare ??= Buffer.allocUnsafeSlow(SPARE_BYTES));

const cutShort = ({ file, name }: Entry): Failure =>
  badInput(`${file} is cut short: it ends before ${name} does. ${FINISH_IT}`);

/** Shows `use` some bytes of an entry. They are overwritten once it returns. */
export function withBytes<Result>(
  entry: Entry,
  { start, end }: Span,
  use: (bytes: Uint8Array) => Result,
): Promise<Result> {
  const length = end - start;
  const whole = (bytes: Buffer): Result => {
    if (bytes.length === length) return use(bytes);
    throw cutShort(entry);
  };
  return withRange(entry.file, entry.offset + start, length, whole, spareBuffer());
}

export function readEntry(entry: Entry): Promise<Uint8Array> {
  return withBytes(entry, { start: 0, end: entry.bytes }, (bytes) =>
    entry.bytes > SPARE_BYTES ? bytes : new Uint8Array(bytes),
  );
}

export function entryValues(entry: Entry): Matrix {
  const shape = matrixShape(entry.dimensions);
  const { bits, coding } = DTYPES[entry.dtype];
  const rowBytes = (shape.columns * bits) / 8;
  // Rows of 4- and 6-bit floats may end inside a byte, but every fourth row starts on one.
  const step = Number.isInteger(rowBytes) ? 1 : 4;
  const matrix: Matrix = {
    shape,
    async read({ start, end }) {
      if (!coding)
        throw badInput(`${entry.name} in ${entry.file} holds complex numbers, which Quantlens cannot show.`);
      if (end - start > 1 && (end - start) * rowBytes > MOST_BYTES_AT_ONCE)
        return readInPieces(matrix, { start, end }, rowBytes);
      const first = start - (start % step);
      const decode = (bytes: Uint8Array): Tensor => {
        const values = decodeBytes(bytes, entry.dtype, { ...shape, rows: end - first });
        return first === start ? values : values.sliceRows({ start: start - first, end: end - first });
      };
      return withBytes(entry, { start: first * rowBytes, end: Math.ceil(end * rowBytes) }, (bytes) =>
        scoped(() => decode(bytes)),
      );
    },
  };
  return matrix;
}

/** Some columns of all its rows. Of a local file it reads no others, while over a network one request is quicker. */
export async function readColumns(entry: Entry, { start, end }: Span): Promise<Tensor> {
  const { rows, columns } = matrixShape(entry.dimensions);
  const width = DTYPES[entry.dtype].bits / 8;
  if (isRemote(entry.file) || !Number.isInteger(width)) {
    using whole = await entryValues(entry).read({ start: 0, end: rows });
    return whole.sliceColumns({ start, end });
  }
  const length = (end - start) * width;
  return reading(entry.file, (descriptor) => {
    const bytes = rows * length <= SPARE_BYTES ? spareBuffer() : Buffer.allocUnsafeSlow(rows * length);
    for (let row = 0; row < rows; row++) {
      const position = entry.offset + (row * columns + start) * width;
      if (readAt(descriptor, position, bytes.subarray(row * length, (row + 1) * length)).length < length)
        throw cutShort(entry);
    }
    return scoped(() =>
      decodeBytes(bytes.subarray(0, rows * length), entry.dtype, { rows, columns: end - start }),
    );
  });
}

/** The stored bytes of a whole head would lie beside its values until they were collected. */
async function readInPieces(matrix: Matrix, { start, end }: Span, rowBytes: number): Promise<Tensor> {
  const height = Math.max(1, Math.floor(SPARE_BYTES / rowBytes));
  using values = Tensor.zeros({ ...matrix.shape, rows: end - start });
  for (let top = start; top < end; top += height) {
    using piece = await matrix.read({ start: top, end: Math.min(end, top + height) });
    values.paste(piece, { row: top - start, column: 0 });
  }
  return values.share();
}

export interface StoredBytes {
  get(name: string): Uint8Array;
  optional(name: string): Uint8Array | undefined;
}

/** Reads first, so that decoding can be synchronous and scoped. */
export async function readEntries(entries: Entry[], bytesOf = readEntry): Promise<StoredBytes> {
  const read = new Map<string, Uint8Array>();
  for (const entry of entries) read.set(entry.name, await bytesOf(entry));
  return {
    optional: (name) => read.get(name),
    get(name) {
      const bytes = read.get(name);
      if (!bytes) throw new Error(`${name} was not read.`);
      return bytes;
    },
  };
}
