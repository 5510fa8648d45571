import { ggmlFormat } from '../../../formats/ggml';
import { decodeBand, QuantizedWeight } from '../../../formats/quantized';
import { area, matrixShape, type Span, whole } from '../../../protocol/geometry';
import { allRows, type Matrix } from '../../../tensor/matrix';
import { scoped } from '../../../tensor/scope';
import type { Weight } from '../../checkpoint';
import { decodeBytes } from '../../containers/dtypes';
import { type Entry, withBytes } from '../../containers/entry';
import type { LayoutReader } from '../layout';
import { decodeRecords } from './codec';
import { applyScale, withScale } from './scaled';
import { unknownTypeProblems, unknownWeight } from './unknown';

export const ggufReader: LayoutReader = {
  name: 'gguf',
  recognizes: ({ containers }) => containers.some(({ kind }) => kind === 'gguf'),
  findWeights: (store) =>
    [...store.entries.values()]
      .map((entry) => withScale(entry, store))
      .filter(
        ({ ggml, scale, unknownType, bytes }) => (ggml ?? scale ?? unknownType) !== undefined && bytes > 0,
      )
      .map((entry) => () => ggufWeight(entry)),
  traits({ path, containers, entries }) {
    const expected = Number(containers[0]?.values?.get('split.tensors.count')?.decode() ?? 0);
    const message = `${path} is one of ${Number(containers[0]?.values?.get('split.count')?.decode())} parts, and only ${entries.size} of their ${expected} tensors were found. Keep all parts together, under their own names.`;
    const problems = unknownTypeProblems(path, [...entries.values()]);
    return { problems: entries.size < expected ? [{ severity: 'error', message }, ...problems] : problems };
  },
};

/**
 * llama.cpp turns neighbouring rows of a head together, where transformers turns row j with row
 * j + half. Rows are whole records, so they are reordered as bytes. `bytes` holds whole heads.
 */
export function reorderHeads(
  bytes: Uint8Array,
  rowBytes: number,
  headDim: number,
  towards: 'gguf' | 'transformers',
): Uint8Array {
  const reordered = new Uint8Array(bytes.length);
  for (let row = 0; row * rowBytes < bytes.length; row++) {
    const place = row % headDim;
    const theirs = row - place + (place >> 1) + ((place % 2) * headDim) / 2;
    const [from, to] = towards === 'gguf' ? [theirs, row] : [row, theirs];
    reordered.set(bytes.subarray(from * rowBytes, (from + 1) * rowBytes), to * rowBytes);
  }
  return reordered;
}

/** With `headDim`, its rows are put in the order of transformers. */
export function ggufWeight(entry: Entry, headDim?: number): Weight {
  if (entry.unknownType !== undefined) return unknownWeight(entry, entry.unknownType);
  if (entry.scale) return applyScale(ggufWeight({ ...entry, scale: undefined }, headDim), entry, entry.scale);
  const { name, ggml, dtype } = entry;
  const dimensions = ggml?.dimensions ?? entry.dimensions;
  const shape = matrixShape(dimensions);
  const rowBytes = entry.bytes / shape.rows;
  // A bias is one row, in which each number belongs to a row of its weight.
  const [unitBytes, step] =
    dimensions.length === 1 ? [entry.bytes / area(shape), 1] : [rowBytes, headDim ?? 1];

  const withRows = <Result>({ start, end }: Span, use: (bytes: Uint8Array) => Result): Promise<Result> => {
    const [first, last] = [start - (start % step), Math.ceil(end / step) * step];
    return withBytes(entry, { start: first * rowBytes, end: last * rowBytes }, (bytes) => {
      const ordered = headDim ? reorderHeads(bytes, unitBytes, headDim, 'transformers') : bytes;
      return scoped(() => use(ordered.subarray((start - first) * rowBytes, (end - first) * rowBytes)));
    });
  };
  const heightOf = ({ start, end }: Span): typeof shape => ({ ...shape, rows: end - start });
  const common = { name, dimensions, shape, entries: [entry] };
  if (!ggml)
    return {
      kind: 'dense',
      ...common,
      dtype,
      values: { shape, read: (rows) => withRows(rows, (bytes) => decodeBytes(bytes, dtype, heightOf(rows))) },
    };

  const decode = (bytes: Uint8Array, rows: Span): QuantizedWeight =>
    new QuantizedWeight(heightOf(rows), [decodeRecords(ggml.type, bytes, whole(heightOf(rows)))]);
  const values: Matrix = {
    shape,
    read: (rows) => withRows(rows, (bytes) => decode(bytes, rows).draw(allRows(heightOf(rows)), decodeBand)),
  };
  return {
    kind: 'packed',
    ...common,
    values,
    parts: [{ region: whole(shape), format: ggmlFormat(ggml.type) }],
    load: () => withRows(allRows(shape), (bytes) => decode(bytes, allRows(shape))),
  };
}

/** One matrix of a stack of experts, as an entry of its own. */
export function layerOfStack(stack: Entry, index: number, name: string): Entry {
  const [count = 1, ...dimensions] = stack.ggml?.dimensions ?? stack.dimensions;
  const bytes = stack.bytes / count;
  return {
    ...stack,
    name,
    bytes,
    offset: stack.offset + index * bytes,
    dimensions: stack.ggml ? [bytes] : dimensions,
    scale: stack.scale && layerOfStack(stack.scale, index, stack.scale.name),
    ggml: stack.ggml && { ...stack.ggml, dimensions },
  };
}
