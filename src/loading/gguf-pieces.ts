/** A weight that a GGUF stores as several tensors, put together again. */

import { openValues, type Weight } from '../checkpoint/checkpoint';
import { QuantizedWeight } from '../formats/quantized';
import type { GgufPiece, Module } from '../model/modules';
import { area, type Span } from '../protocol/geometry';
import { gatherRows, stackRows, transposeEach } from '../tensor/algebra';
import { owning, scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';

/** Nothing, if a piece is missing or of another size. */
export function joinPieces(
  { weight: name, shape, dimensions }: Module,
  declared: GgufPiece[],
  stored: ReadonlyMap<string, Weight>,
): Weight | undefined {
  const pieces = declared.flatMap((piece) => {
    const weight = stored.get(piece.name);
    return weight && area(weight.shape) === piece.rows.length * shape.columns ? { ...piece, weight } : [];
  });
  if (pieces.length !== declared.length) return undefined;
  const rowOrder = Uint32Array.from(pieces.flatMap(({ rows }) => [...rows]));
  const weights = pieces.map(({ weight }) => weight);
  const common = {
    name,
    shape,
    dimensions,
    entries: weights.flatMap(({ entries }) => entries),
    undecodable: weights.find(({ undecodable }) => undecodable)?.undecodable,
  };
  const values: Weight['values'] = {
    shape,
    async read({ start, end }) {
      using parts = owning<Tensor[]>([]);
      // Where each row of the band lies among those that are read.
      const places = new Uint32Array(end - start);
      let count = 0;
      for (const piece of pieces)
        for (const run of runsWithin(piece.rows, { start, end })) {
          parts.push(await readPiece(piece, piece.weight, run));
          for (const row of piece.rows.subarray(run.start, run.end)) places[row - start] = count++;
        }
      return scoped(() => gatherRows(stackRows(parts), places));
    },
  };

  // The blocks of a transposed piece run the other way, so only its values are given.
  const packed = weights.filter((weight) => weight.kind === 'packed');
  if (packed.length < pieces.length || pieces.some(({ isTransposed }) => isTransposed))
    return {
      ...common,
      kind: 'dense',
      dtype: weights.find((weight) => weight.kind === 'dense')?.dtype ?? 'F32',
      values,
    };
  const topOf = (index: number): number =>
    pieces.slice(0, index).reduce((top, { rows }) => top + rows.length, 0);
  const lowered = <Part extends (typeof packed)[number]['parts'][number]>(
    parts: readonly Part[],
    index: number,
  ): Part[] =>
    parts.map((part) => ({ ...part, region: { ...part.region, row: part.region.row + topOf(index) } }));
  return {
    ...common,
    kind: 'packed',
    values,
    reorders: 'rows',
    parts: packed.flatMap(({ parts }, index) => lowered(parts, index)),
    async load() {
      using loaded = owning<QuantizedWeight[]>([]);
      for (const weight of packed) loaded.push(await weight.load());
      const parts = loaded.flatMap((own, index) => lowered(own.share().parts, index));
      return new QuantizedWeight(shape, parts, {}, { rowOrder });
    },
  };
}

/** The runs of a piece's own rows that belong to a band of the weight. */
function runsWithin(rows: Uint32Array, band: Span): Span[] {
  const runs: Span[] = [];
  rows.forEach((row, place) => {
    if (row < band.start || row >= band.end) return;
    const last = runs.at(-1);
    if (last?.end === place) last.end++;
    else runs.push({ start: place, end: place + 1 });
  });
  return runs;
}

/** `span` counts among the piece's own rows. Of a transposed piece, the heads that hold them are read. */
async function readPiece(
  { rows, heads = 1, isTransposed }: GgufPiece,
  weight: Weight,
  span: Span,
): Promise<Tensor> {
  using opened = await openValues(weight);
  if (!isTransposed) return await opened.values.read(span);
  const height = rows.length / heads;
  const storedHeight = weight.shape.rows / heads;
  const first = Math.floor(span.start / height);
  const last = Math.ceil(span.end / height);
  using stored = await opened.values.read({ start: first * storedHeight, end: last * storedHeight });
  const within = { start: span.start - first * height, end: span.end - first * height };
  return scoped(() => transposeEach(stored, last - first).sliceRows(within));
}
