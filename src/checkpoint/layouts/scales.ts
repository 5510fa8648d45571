/** Scales are stored alike in every layout that has safetensors under it. */

import { plainFormat } from '../../formats/catalogue';
import type { Element } from '../../formats/elements';
import type { Format } from '../../formats/format';
import type { Part } from '../../formats/quantized';
import type { ScaleName } from '../../formats/scales';
import { inBlocks, product, type Shape } from '../../protocol/geometry';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { decodeBytes, encodeBytes, SCALE_DTYPES } from '../containers/dtypes';
import type { Entry, StoredBytes } from '../containers/entry';
import { type Store, unreadable } from './layout';

export const writeScales = ({ scales, format }: Part): Uint8Array =>
  encodeBytes(scales, SCALE_DTYPES[format.scale].meant);

export const readScales = (
  bytes: Uint8Array,
  { scale, block }: Pick<Format, 'scale' | 'block'>,
  shape: Shape,
): Tensor => decodeBytes(bytes, SCALE_DTYPES[scale].meant, inBlocks(shape, block));

export const writeNumber = (value?: number): Uint8Array[] =>
  value === undefined ? [] : [new Uint8Array(Float32Array.of(value).buffer)];

/** The first value of an entry of any dtype. */
export function readNumber(stored: StoredBytes, entry?: Entry): number | undefined {
  return entry?.bytes
    ? scoped(
        () =>
          decodeBytes(stored.get(entry.name), entry.dtype, {
            rows: 1,
            columns: product(entry.dimensions),
          }).toArray()[0],
      )
    : undefined;
}

/** Configs do not say which type the scales have; their entry does. */
export function formatOver(store: Store, scales: Entry, element: Element, block: Shape): Format {
  const scale = (Object.keys(SCALE_DTYPES) as ScaleName[]).find((name) =>
    Object.values(SCALE_DTYPES[name]).includes(scales.dtype),
  );
  if (!scale) throw unreadable(store, scales.name, `is ${scales.dtype}, which no scale can be`);
  if (![block.rows, block.columns].every((side) => side === Infinity || (Number.isInteger(side) && side > 0)))
    throw unreadable(store, scales.name, 'does not divide its weight into blocks');
  return { ...plainFormat(element), block, scale };
}

export const floatsIn = (bytes: Uint8Array): Float32Array => new Float32Array(new Uint8Array(bytes).buffer);
