/** Some rows of a packed weight, without the rest. */

import { mapPart, QuantizedWeight } from '../formats/quantized';
import { type Span, whole } from '../protocol/geometry';
import { gatherRows } from '../tensor/algebra';
import { allRows, type Matrix } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import type { PackedWeight } from './checkpoint';

/** A weight that is decoded as it streams. A band is widened to whole blocks, which are `blockRows` high. */
export function streamed(
  weight: PackedWeight,
  blockRows: number,
  loadRows: (rows: Span) => Promise<QuantizedWeight>,
): PackedWeight {
  const { shape } = weight;
  const read: Matrix['read'] = async ({ start, end }) => {
    const first = start - (start % blockRows);
    using band = await loadRows({
      start: first,
      end: Math.min(shape.rows, blockRows * Math.ceil(end / blockRows)),
    });
    return scoped(() => band.decode({ start: start - first, end: end - first }));
  };
  return { ...weight, values: { shape, read }, loadRows: blockRows === 1 ? loadRows : undefined };
}

/** The rows `picked` from a span, counted from its start. Their codes and scales stay as they are. */
export function rowsOfPacked(weight: PackedWeight, span: Span, picked: Uint32Array): PackedWeight {
  const { loadRows, parts } = weight;
  if (!loadRows) throw new Error(`${weight.name} can only be loaded whole.`);
  const shape = { rows: picked.length, columns: weight.shape.columns };
  async function load(
    { start, end }: Span,
    from: NonNullable<PackedWeight['loadRows']>,
  ): Promise<QuantizedWeight> {
    const rows = picked.subarray(start, end);
    const first = Math.min(...rows);
    using band = await from({ start: span.start + first, end: span.start + Math.max(...rows) + 1 });
    const own = { ...shape, rows: rows.length };
    const places = rows.map((row) => row - first);
    const pick = (part: (typeof band.parts)[number]): typeof part => ({
      ...mapPart(part, (x) => gatherRows(x, places)),
      region: whole(own),
    });
    return scoped(() => new QuantizedWeight(own, band.parts.map(pick), band.inputTransform));
  }
  const view: PackedWeight = {
    ...weight,
    shape,
    dimensions: [shape.rows, shape.columns],
    parts: parts.map(({ format }) => ({ format, region: whole(shape) })),
    load: () => load(allRows(shape), loadRows),
  };
  return streamed(view, 1, (rows) => load(rows, loadRows));
}
