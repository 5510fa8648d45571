/** A weight that a GGUF stores as several tensors, put together again. */

import { openValues, type Weight } from '../checkpoint/checkpoint';
import { QuantizedWeight } from '../formats/quantized';
import type { GgufPiece, Module } from '../model/modules';
import { area } from '../protocol/geometry';
import { ascending, gatherRows, stackRows, transposeEach } from '../tensor/algebra';
import { readAll } from '../tensor/matrix';
import { owning, scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';

/** Nothing, if a piece is missing or of another size. */
export function joinPieces(module: Module, stored: ReadonlyMap<string, Weight>): Weight | undefined {
  const { weight: name, shape, dimensions, gguf } = module;
  const pieces = (gguf.pieces ?? []).flatMap((piece) => {
    const weight = stored.get(piece.name);
    return weight && area(weight.shape) === piece.rows.length * shape.columns ? { ...piece, weight } : [];
  });
  if (pieces.length !== gguf.pieces?.length) return undefined;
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
      for (const piece of pieces) parts.push(await readPiece(piece, piece.weight));
      return scoped(() => gatherRows(stackRows(parts), ascending(rowOrder).subarray(start, end)));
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

async function readPiece({ heads = 1, isTransposed }: GgufPiece, weight: Weight): Promise<Tensor> {
  using opened = await openValues(weight);
  using values = await readAll(opened.values);
  return isTransposed ? transposeEach(values, heads) : values.share();
}
