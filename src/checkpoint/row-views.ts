/** Some rows of a packed weight, without the rest. */

import type { QuantizedWeight } from '../formats/quantized';
import { whole } from '../protocol/geometry';
import { itemAt } from '../protocol/lists';
import { indices } from '../tensor/algebra';
import type { Matrix } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import type { PackedWeight } from './checkpoint';
import { type Entry, withBytes } from './containers/entry';

type LoadRows = (rows: Uint32Array) => Promise<QuantizedWeight>;

/** The listed rows, one after another. Rows are whole records, so they are moved as bytes. */
export function pickRows(bytes: Uint8Array, rowBytes: number, rows: ArrayLike<number>): Uint8Array {
  const picked = new Uint8Array(rows.length * rowBytes);
  Array.from(rows).forEach((row, index) =>
    picked.set(bytes.subarray(row * rowBytes, (row + 1) * rowBytes), index * rowBytes),
  );
  return picked;
}

/** The same from an entry of `height` rows. They are in ascending order, and near each other. */
export function readStoredRows(entry: Entry, height: number, rows: Uint32Array): Promise<Uint8Array> {
  const rowBytes = entry.bytes / height;
  const first = itemAt(rows, 0);
  const span = { start: first * rowBytes, end: (itemAt(rows, rows.length - 1) + 1) * rowBytes };
  return withBytes(entry, span, (bytes) =>
    pickRows(
      bytes,
      rowBytes,
      rows.map((row) => row - first),
    ),
  );
}

/** A weight that is decoded as it streams. A band is widened to whole blocks, which are `blockRows` high. */
export function streamed(weight: PackedWeight, blockRows: number, loadRows: LoadRows): PackedWeight {
  const { shape } = weight;
  const read: Matrix['read'] = async ({ start, end }) => {
    const first = start - (start % blockRows);
    const last = Math.min(shape.rows, blockRows * Math.ceil(end / blockRows));
    using band = await loadRows(indices(last - first).map((row) => first + row));
    return scoped(() => band.decode({ start: start - first, end: end - first }));
  };
  return { ...weight, values: { shape, read }, loadRows: blockRows === 1 ? loadRows : undefined };
}

/** Some rows as a weight of their own. Their codes and scales stay as they are. */
export function rowsOfPacked(weight: PackedWeight, picked: Uint32Array): PackedWeight {
  const { loadRows, parts } = weight;
  if (!loadRows) throw new Error(`${weight.name} can only be loaded whole.`);
  const shape = { rows: picked.length, columns: weight.shape.columns };
  const view: PackedWeight = {
    ...weight,
    shape,
    dimensions: [shape.rows, shape.columns],
    parts: parts.map(({ format }) => ({ format, region: whole(shape) })),
    load: () => loadRows(picked),
  };
  return streamed(view, 1, (rows) => loadRows(rows.map((row) => itemAt(picked, row))));
}
