import { GGML_TYPES, type GgmlName, isGgmlName } from '../../../formats/ggml';
import { product } from '../../../protocol/geometry';
import { type Dtype, DTYPES } from '../dtypes';
import type { FilePlan } from '../writer';
import { ALIGNMENT, PLAIN_TYPES } from './reader';
import { type GgufValue, texts, u32, u64 } from './values';

const VERSION = 3;

export interface GgufTensor {
  name: string;
  type: GgmlName | Dtype;
  dimensions: number[];
  /** For a stack of matrices: the names under which each is written, in order. */
  layers?: string[];
}

export function ggufBytes(type: GgmlName | Dtype, dimensions: number[]): number {
  return (
    product(dimensions) *
    (isGgmlName(type) ? GGML_TYPES[type].bytes / GGML_TYPES[type].weights : DTYPES[type].bits / 8)
  );
}

export const aligned = (bytes: number): number => Math.ceil(bytes / ALIGNMENT) * ALIGNMENT;

/** All of a header before its table of tensors. */
export const headerStart = (values: Map<string, GgufValue>, tensorCount: number): Buffer =>
  Buffer.concat([
    Buffer.from('GGUF'),
    u32(VERSION),
    u64(tensorCount),
    u64(values.size),
    ...[...values].flatMap(([key, { encoded }]) => [texts([key]), encoded]),
  ]);

export const tensorRow = ({ name, type, dimensions }: GgufTensor, offset: number): Buffer =>
  Buffer.concat([
    texts([name]),
    u32(dimensions.length),
    ...dimensions.toReversed().map(u64),
    u32(isGgmlName(type) ? GGML_TYPES[type].id : (PLAIN_TYPES[type] ?? 0)),
    u64(offset),
  ]);

export function planGguf(values: Map<string, GgufValue>, tensors: GgufTensor[]): FilePlan {
  const extents: FilePlan['extents'] = new Map();
  const pieces = [headerStart(values, tensors.length)];
  let end = 0;
  for (const tensor of tensors) {
    const { name, type, dimensions, layers = [name] } = tensor;
    const bytes = ggufBytes(type, dimensions);
    pieces.push(tensorRow(tensor, end));
    for (const layer of layers) extents.set(layer, { start: end, end: (end += bytes / layers.length) });
    end = aligned(end);
  }
  const header = Buffer.concat(pieces, aligned(pieces.reduce((sum, { length }) => sum + length, 0)));
  return { header, bytes: header.length + end, extents };
}
