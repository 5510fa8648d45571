/** Codes in 32-bit words, as the integer layouts pack them. */

import type { Element } from '../../formats/elements';
import { badInput } from '../../protocol/errors';
import type { Shape } from '../../protocol/geometry';
import type { Packing } from '../../tensor/addon';
import { ascending, gatherColumns } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { type Dtype, DTYPES } from '../containers/dtypes';

export const wordsFor = (count: number, bits: number, dtype: Dtype = 'I32'): number =>
  Math.ceil((count * bits) / DTYPES[dtype].bits);

/** Lowest bits first, with each row padded to whole words. */
export function rowPacking(count: number, bits: number, dtype: Dtype = 'I32'): Packing {
  return { bits, rowBytes: (wordsFor(count, bits, dtype) * DTYPES[dtype].bits) / 8 };
}

/** Moving floats keeps their bits, so F32 stands in for any word. */
export function transposeWords(bytes: Uint8Array, shape: Shape): Uint8Array {
  return scoped(() => Tensor.fromBytes(bytes, 'F32', shape, 'cpu').transpose().toBytes('F32'));
}

/** With activation order, a group's columns lie scattered. They are stored together here, under a permutation. */
export function regroup(
  codes: Tensor,
  element: Element,
  groupBytes: Uint8Array | undefined,
  groupSize: number,
  name: string,
): { codes: Tensor; order?: Uint32Array } {
  const groups = new Int32Array(Uint8Array.from(groupBytes ?? []).buffer);
  const isInPlace = (group: number | undefined, column: number): boolean =>
    group === Math.floor(column / groupSize);
  if (groups.every(isInPlace)) return { codes };
  const order = ascending(groups);
  if (!order.every((column, index) => isInPlace(groups[column], index)))
    throw badInput(
      `The group indices of ${name} do not make groups of ${groupSize}. Check that group_size in the config is the one that it was quantized with.`,
    );
  return {
    codes: scoped(() => gatherColumns(codes.decode(element.values), order).encode(element.grid)),
    order,
  };
}
