/** Scales are stored alike in every layout that has safetensors under it. */

import type { Format } from '../../formats/format';
import type { Part } from '../../formats/quantized';
import { inBlocks, type Shape } from '../../protocol/geometry';
import type { Tensor } from '../../tensor/tensor';
import { decodeBytes, encodeBytes, SCALE_DTYPES } from '../containers/dtypes';

export const writeScales = ({ scales, format }: Part): Uint8Array =>
  encodeBytes(scales, SCALE_DTYPES[format.scale].meant);

export const readScales = (bytes: Uint8Array, format: Format, shape: Shape): Tensor =>
  decodeBytes(bytes, SCALE_DTYPES[format.scale].meant, inBlocks(shape, format.block));

export const writeGlobalScale = ({ globalScale }: Part): Uint8Array[] =>
  globalScale === undefined ? [] : [new Uint8Array(Float32Array.of(globalScale).buffer)];

export const readGlobalScale = (bytes?: Uint8Array): number | undefined =>
  bytes && Buffer.from(bytes).readFloatLE();
