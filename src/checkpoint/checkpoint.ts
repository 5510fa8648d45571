/** What every container and layout is read into. */

import type { PartOutline, QuantizedWeight } from '../formats/quantized';
import { area, type Shape } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import type { Matrix } from '../tensor/matrix';
import type { Dtype } from './containers/dtypes';
import type { Entry } from './containers/entry';

export type Json = Record<string, unknown>;

/** A quantized weight without its numbers. */
export interface Outline {
  name: string;
  shape: Shape;
  parts: readonly PartOutline[];
}

interface Stored {
  name: string;
  dimensions: number[];
  /** As a matrix: the last dimension across, all others down. */
  shape: Shape;
  entries: Entry[];
}

export interface DenseWeight extends Stored {
  kind: 'dense';
  dtype: Dtype;
  values: Matrix;
}

/** Codes, scales and zero points, joined under the name of the weight they stand for. */
export interface PackedWeight extends Stored, Outline {
  kind: 'packed';
  load(): Promise<QuantizedWeight>;
}

export type Weight = DenseWeight | PackedWeight;

export interface Checkpoint {
  name: string;
  /** The folder of a model, or a file that stands alone. */
  path: string;
  /** Where config and tokenizer are. A file that stands alone has none. */
  folder?: string;
  files: { path: string; bytes: number }[];
  config?: Json;
  metadata: Record<string, string>;
  layout: string;
  weights: Weight[];
  /** Whatever could be read is in `weights`, even if some of these are errors. */
  problems: Problem[];
  /** Why the stored numbers are not the model's weights, if they are in a layout we cannot decode. */
  undecoded?: string;
}

export const sumBytes = (items: readonly { bytes: number }[]): number =>
  items.reduce((sum, { bytes }) => sum + bytes, 0);

export const isEmpty = (weight: Weight): boolean => area(weight.shape) === 0;

export interface OpenWeight extends Disposable {
  values: Matrix;
  quantized?: QuantizedWeight;
}

/** A packed weight is loaded whole; a dense one stays in its file. */
export async function openWeight(weight: Weight): Promise<OpenWeight> {
  if (weight.kind === 'packed') return openQuantized(await weight.load());
  return { values: weight.values, [Symbol.dispose]: () => undefined };
}

export function openQuantized(quantized: QuantizedWeight): OpenWeight {
  return { values: quantized.values(), quantized, [Symbol.dispose]: () => quantized[Symbol.dispose]() };
}
