/** A weight that a GGUF stores as several tensors. */

import { decodeBytes, type Dtype, encodeBytes } from '../../checkpoint/containers/dtypes';
import type { GgufTensor } from '../../checkpoint/containers/gguf/writer';
import { decodeRecords, encodeRecords } from '../../checkpoint/layouts/ggml/codec';
import { pickRows } from '../../checkpoint/row-views';
import { ggmlFormat, type GgmlName, isGgmlName } from '../../formats/ggml';
import { QuantizedWeight } from '../../formats/quantized';
import { quantizeWeight } from '../../methods/pipeline';
import type { GgufPiece } from '../../model/modules';
import { type Shape, whole } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import { transposeEach } from '../../tensor/algebra';
import { allRows } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';

type Type = GgmlName | Dtype;

/** `shape` is the whole weight's. */
export function tensorOfPiece(
  { name, rows, heads, isTransposed }: GgufPiece,
  shape: Shape,
  type: Type,
): GgufTensor {
  const matrix = [rows.length / (heads ?? 1), shape.columns];
  return {
    name,
    type,
    dimensions: [...(heads ? [heads] : []), ...(isTransposed ? matrix.toReversed() : matrix)],
  };
}

/** From the bytes of the whole weight. A transposed piece is rounded again, since its blocks run the other way. */
export function bytesOfPiece(
  { name, rows, heads = 1, isTransposed }: GgufPiece,
  shape: Shape,
  type: Type,
  all: Uint8Array,
): Uint8Array {
  const bytes = pickRows(all, all.length / shape.rows, rows);
  if (!isTransposed) return bytes;
  const own = { ...shape, rows: rows.length };
  return scoped(() => {
    if (!isGgmlName(type)) return encodeBytes(transposeEach(decodeBytes(bytes, type, own), heads), type);
    const values = new QuantizedWeight(own, [decodeRecords(type, bytes, whole(own))]).decode(allRows(own));
    const { parts } = quantizeWeight({
      name,
      weights: transposeEach(values, heads),
      format: ggmlFormat(type),
    });
    return encodeRecords(type, itemAt(parts, 0));
  });
}
