/** The tensors that compressed-tensors stores for a weight. */

import { type Format, hasGlobalScale, hasZeroPoints } from '../../../formats/format';
import { inBlocks, sameShape, type Shape } from '../../../protocol/geometry';
import type { Packing } from '../../../tensor/addon';
import { scoped } from '../../../tensor/scope';
import { ALL, Tensor } from '../../../tensor/tensor';
import { type Dtype, DTYPES, SCALE_DTYPES } from '../../containers/dtypes';
import { type EntrySpec, specify } from '../../containers/entry';

/** By the `format` of a config group: the suffix and dtype of the codes. */
export const STORAGES = {
  'pack-quantized': { suffix: '_packed', dtype: 'I32' },
  'nvfp4-pack-quantized': { suffix: '_packed', dtype: 'U8' },
  'mxfp4-pack-quantized': { suffix: '_packed', dtype: 'U8' },
  'float-quantized': { suffix: '', dtype: 'F8_E4M3' },
  'int-quantized': { suffix: '', dtype: 'I8' },
} satisfies Record<string, { suffix: string; dtype: Dtype }>;

export type StorageName = keyof typeof STORAGES;

const wordsFor = (count: number, bits: number, dtype: Dtype): number =>
  Math.ceil((count * bits) / DTYPES[dtype].bits);

/** Each row is padded to whole words. */
export function rowPacking(count: number, bits: number, dtype: Dtype): Packing {
  return { bits, rowBytes: (wordsFor(count, bits, dtype) * DTYPES[dtype].bits) / 8 };
}

/** In order: codes, scales, and where the format has them, zero points, global scale and shape. */
export function storedEntries(name: string, shape: Shape, format: Format, storage: StorageName): EntrySpec[] {
  const { suffix, dtype } = STORAGES[storage];
  const { bits } = format.element;
  const grid = inBlocks(shape, format.block);
  return [
    specify(name + suffix, dtype, [shape.rows, wordsFor(shape.columns, bits, dtype)]),
    specify(
      `${name}_scale`,
      SCALE_DTYPES[format.scale].stored,
      sameShape(format.block, ALL) ? [1] : [grid.rows, grid.columns],
    ),
    ...(hasZeroPoints(format)
      ? [specify(`${name}_zero_point`, 'I32', [wordsFor(grid.rows, bits, 'I32'), grid.columns])]
      : []),
    ...(hasGlobalScale(format) ? [specify(`${name}_global_scale`, 'F32', [1])] : []),
    ...(storage === 'pack-quantized' ? [specify(`${name}_shape`, 'I64', [2])] : []),
  ];
}

// Zero points are packed down the columns, into words that are then stored row by row.

export function packZeros(zeros: Tensor, { element }: Format): Uint8Array {
  const { rows, columns } = zeros.shape;
  const byColumn = scoped(() =>
    zeros
      .encode(element.grid)
      .transpose()
      .pack(rowPacking(rows, element.bits, 'I32')),
  );
  return transposeWords(byColumn, { rows: columns, columns: wordsFor(rows, element.bits, 'I32') });
}

export function unpackZeros(bytes: Uint8Array, { rows, columns }: Shape, { element }: Format): Tensor {
  const byColumn = transposeWords(bytes, { rows: wordsFor(rows, element.bits, 'I32'), columns });
  const packing = rowPacking(rows, element.bits, 'I32');
  return scoped(() =>
    Tensor.unpack(byColumn, packing, { rows: columns, columns: rows }).transpose().decode(element.values),
  );
}

/** Moving floats keeps their bits, so F32 stands in for any 32-bit word. */
function transposeWords(bytes: Uint8Array, shape: Shape): Uint8Array {
  return scoped(() => Tensor.fromBytes(bytes, 'F32', shape, 'cpu').transpose().toBytes('F32'));
}
