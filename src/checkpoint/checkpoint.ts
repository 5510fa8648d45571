/** What every container and layout is read into. */

import type { FittedOutline, Rotation } from '../formats/basis';
import type { Format } from '../formats/format';
import type { PartOutline, QuantizedWeight } from '../formats/quantized';
import type { ResidualOutline } from '../formats/residual';
import type { Along, Band } from '../formats/split';
import { badInput } from '../protocol/errors';
import { area, type Shape } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import type { Matrix } from '../tensor/matrix';
import type { Dtype } from './containers/dtypes';
import type { Entry } from './containers/entry';
import type { GgufValue } from './containers/gguf/values';

export type Json = Record<string, unknown>;

/** A quantized weight without its numbers. */
export interface Outline {
  name: string;
  shape: Shape;
  parts: readonly PartOutline[];
  /** The first steps of its basis, each with the entry that holds its numbers. Weights that share a step name one entry. */
  fitted?: readonly (FittedOutline & { entry: string })[];
  rotations?: readonly Rotation[];
  /** Set if its rows, columns or tiles are stored in another order. */
  reorders?: Along;
  /** How its input is rounded. With `isStatic`, calibration has fixed the scale. */
  input?: { format: Format; isStatic: boolean; bands?: Band[] };
  /** The bands of each cached head of its attention. Keys are turned by a stored matrix first. */
  cache?: Band[];
  /** Whether it carries the calibrated scales of its attention's keys and values. */
  hasCacheScales?: boolean;
  residual?: ResidualOutline;
}

interface Stored {
  name: string;
  dimensions: number[];
  /** As a matrix: the last dimension across, all others down. */
  shape: Shape;
  entries: Entry[];
  /** Set if its values cannot be read: what to list it as, and the message that refuses a job. */
  undecodable?: { format: string; reason: string };
}

export interface DenseWeight extends Stored {
  kind: 'dense';
  dtype: Dtype;
  values: Matrix;
  /** Whether its entry's bytes can be copied into a safetensors file as they are. */
  isVerbatim?: boolean;
}

/** Codes, scales and zero points, joined under the name of the weight they stand for. */
export interface PackedWeight extends Stored, Outline {
  kind: 'packed';
  load(): Promise<QuantizedWeight>;
  /** For a layout in which some rows can be read without the rest. */
  values?: Matrix;
  /** Some rows, in ascending order, as codes and scales. Each row must have its own blocks. */
  loadRows?: (rows: Uint32Array) => Promise<QuantizedWeight>;
}

export type Weight = DenseWeight | PackedWeight;

/** Config, tokenizer, templates, generation settings, model code, the model card and the licence. */
export interface Companions {
  /** Within the model's folder, with `/` after a subfolder. */
  names: string[];
  /** Other files there, whose use is not known. */
  leftOut?: string[];
  read(name: string): Promise<Uint8Array | undefined>;
}

/** A file of the checkpoint that is not there, and the tensors that an index puts in it. */
export interface MissingShard {
  file: string;
  tensors: string[];
}

export interface Checkpoint {
  name: string;
  /** The folder of a model, or a file that stands alone. */
  path: string;
  /** Where config and tokenizer are. A file that stands alone has none. */
  folder?: string;
  files: { path: string; bytes: number }[];
  /** Each is an error in `problems`, or a warning if it holds only a draft layer. */
  missing: MissingShard[];
  config?: Json;
  companions: Companions;
  metadata: Record<string, string>;
  /** The metadata of a GGUF file. */
  gguf?: Map<string, GgufValue>;
  /** The format that keys and values are cached in. */
  kv?: Format;
  /** Whether scales were moved between neighbouring tensors, so that none is near its original alone. */
  isFolded?: boolean;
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

/** For a job that needs all these weights, so that it is refused before it starts. */
export function refuseUndecodable(weights: readonly Weight[]): void {
  for (const { undecodable } of weights) if (undecodable) throw badInput(undecodable.reason);
}

export interface OpenWeight extends Disposable {
  values: Matrix;
  quantized?: QuantizedWeight;
}

/** A packed weight is loaded whole; a dense one stays in its file. */
export async function openWeight(weight: Weight): Promise<OpenWeight> {
  if (weight.kind === 'packed') return openQuantized(await weight.load());
  return { values: weight.values, [Symbol.dispose]: () => undefined };
}

/** For a caller that needs no codes, and so may be spared loading them all. */
export function openValues(weight: Weight): Promise<OpenWeight> {
  return weight.values
    ? Promise.resolve({ values: weight.values, [Symbol.dispose]: () => undefined })
    : openWeight(weight);
}

export function openQuantized(quantized: QuantizedWeight): OpenWeight {
  return { values: quantized.values(), quantized, [Symbol.dispose]: () => quantized[Symbol.dispose]() };
}
