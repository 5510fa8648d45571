/** The tensors that compressed-tensors stores for a weight. */

import { type Format, hasGlobalScale, hasZeroPoints } from '../../../formats/format';
import { inBlocks, sameShape, type Shape, whole } from '../../../protocol/geometry';
import { bits as bitsAt, Fields } from '../../../tensor/fields';
import { scoped } from '../../../tensor/scope';
import { ALL, Tensor } from '../../../tensor/tensor';
import type { Outline } from '../../checkpoint';
import { type Dtype, SCALE_DTYPES } from '../../containers/dtypes';
import { type EntrySpec, specify } from '../../containers/entry';
import { rowPacking, transposeWords, wordsFor } from '../words';
import { cacheScaleNames } from './cache';

/** By the `format` of a config group: the suffix and dtype of the codes. */
export const STORAGES = {
  'pack-quantized': { suffix: '_packed', dtype: 'I32' },
  'nvfp4-pack-quantized': { suffix: '_packed', dtype: 'U8' },
  'mxfp4-pack-quantized': { suffix: '_packed', dtype: 'U8' },
  'float-quantized': { suffix: '', dtype: 'F8_E4M3' },
  'int-quantized': { suffix: '', dtype: 'I8' },
} satisfies Record<string, { suffix: string; dtype: Dtype }>;

export type StorageName = keyof typeof STORAGES;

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

/** Until mid-2026 the library let no code straddle two words, and left the top bits of each unused. */
export const paddedWordsFor = (count: number, bits: number): number =>
  Math.ceil(count / Math.floor(32 / bits));

/** `words` is the stored length of a row, which tells the two packings apart. */
export function unpackWords(bytes: Uint8Array, shape: Shape, bits: number, words: number): Tensor {
  if (words === wordsFor(shape.columns, bits))
    return Tensor.unpack(bytes, rowPacking(shape.columns, bits), shape);
  const padded = new Fields(4, Math.floor(32 / bits), (code) => [bitsAt(0, code * bits, bits)]);
  return scoped(() => padded.read(bytes, shape.rows).slice(whole(shape)));
}

/** What a layer stores for its input: the scale or global scale that calibration fixed, and its rotation, and the scales of its cache. */
export function inputEntries({ name, input, rotations = [], hasCacheScales }: Outline): EntrySpec[] {
  const field = (own: string): string => name.replace(/weight$/, own);
  return [
    ...(input?.isStatic ? [specify(field('input_scale'), 'F32', [1])] : []),
    ...(input?.isStatic && hasZeroPoints(input.format)
      ? [specify(field('input_zero_point'), 'I8', [1])]
      : []),
    ...(input && hasGlobalScale(input.format) ? [specify(field('input_global_scale'), 'F32', [1])] : []),
    ...rotations.map(({ size }) => specify(field(`hadamard${size}_input.weight`), 'F32', [size, size])),
    ...(hasCacheScales ? cacheScaleNames(name.replace(/\.weight$/, '')) : []).map((own) =>
      specify(own, 'F32', [1]),
    ),
  ];
}
