import { extent } from 'd3-array';

import { ggmlFormat } from '../../../formats/ggml';
import { decodeBand, QuantizedWeight } from '../../../formats/quantized';
import { area, matrixShape, type Span, whole } from '../../../protocol/geometry';
import { ascending, indices } from '../../../tensor/algebra';
import { allRows, type Matrix } from '../../../tensor/matrix';
import { scoped } from '../../../tensor/scope';
import type { Weight } from '../../checkpoint';
import { decodeBytes } from '../../containers/dtypes';
import { type Entry, withBytes } from '../../containers/entry';
import { pickRows } from '../../row-views';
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

/** Where a row of the model lies in the file, or the reverse, by an order that repeats. */
const through = (order: Uint32Array, row: number): number =>
  row - (row % order.length) + (order[row % order.length] ?? NaN);

/** Row i of the result is row `order[i]`, in each run of that many rows. `bytes` holds whole runs. */
export const reorderRows = (bytes: Uint8Array, rowBytes: number, order: Uint32Array): Uint8Array =>
  pickRows(
    bytes,
    rowBytes,
    indices(bytes.length / rowBytes).map((row) => through(order, row)),
  );

/** `rowOrder` is that of the stored rows, which it undoes. */
export function ggufWeight(entry: Entry, rowOrder?: Uint32Array): Weight {
  if (entry.unknownType !== undefined) return unknownWeight(entry, entry.unknownType);
  if (entry.scale)
    return applyScale(ggufWeight({ ...entry, scale: undefined }, rowOrder), entry, entry.scale);
  const { name, ggml, dtype } = entry;
  const dimensions = ggml?.dimensions ?? entry.dimensions;
  const shape = matrixShape(dimensions);
  const rowBytes = entry.bytes / shape.rows;
  const inverse = rowOrder && ascending(rowOrder);
  const withRows = <Result>({ start, end }: Span, use: (bytes: Uint8Array) => Result): Promise<Result> => {
    const read = (first: number, last: number, arrange = (bytes: Uint8Array) => bytes): Promise<Result> =>
      withBytes(entry, { start: first * rowBytes, end: last * rowBytes }, (bytes) =>
        scoped(() => use(arrange(bytes))),
      );
    if (!inverse) return read(start, end);
    // A vector is one row, in which each number belongs to a row of some weight.
    if (dimensions.length === 1)
      return read(start, end, (bytes) => reorderRows(bytes, entry.bytes / area(shape), inverse));
    const stored = indices(end - start).map((row) => through(inverse, start + row));
    const [first = 0, last = 0] = extent(stored);
    return read(first, last + 1, (bytes) =>
      pickRows(
        bytes,
        rowBytes,
        stored.map((row) => row - first),
      ),
    );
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

/** The first or the second half of the rows of a matrix. */
export function halfOf(entry: Entry, half: number): Entry {
  const [rows = 0, columns = 0] = entry.ggml?.dimensions ?? entry.dimensions;
  const dimensions = [2, rows / 2, columns];
  const pair = entry.ggml ? { ggml: { ...entry.ggml, dimensions } } : { dimensions };
  return { ...layerOfStack({ ...entry, ...pair, scale: undefined }, half, entry.name), scale: entry.scale };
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
