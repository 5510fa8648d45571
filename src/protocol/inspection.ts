/** What is in a checkpoint. */

import type { Position } from './geometry';
import type { Picture } from './pictures';
import type { RuntimeName } from './runtimes';

export interface Problem {
  severity: 'error' | 'warning';
  message: string;
  tensor?: string;
  at?: Position;
}

/** Where a tensor sits in the model. */
export interface Place {
  layer: number;
  projection: string;
  /** Sorts the projections of a layer into the order they run. */
  order: number;
  /** What it is part of, such as "Gated DeltaNet" or "Cross-attention". */
  mixer?: string;
  expert?: number;
  /** Such as "Encoder", "Vision tower" or "Draft layer". A model's only stack has none, nor has a language model's decoder. */
  tower?: string;
}

export interface TensorSummary {
  name: string;
  /** [out, in] for a matrix. */
  shape: number[];
  /** The name of a format, or of a dtype if the tensor is not quantized. */
  format: string;
  quantized: boolean;
  bitsPerWeight: number;
  bytes: number;
  place?: Place;
  /** The matrices of a stack of experts, under the names that jobs give them. */
  members?: TensorSummary[];
  /** What its record says was done otherwise than was asked. */
  notes?: string[];
}

export interface AdapterSummary {
  path: string;
  /** Whether the tensors are a base's with the adapter merged in, rather than the changes alone. */
  isMerged: boolean;
  /** LoRA, rsLoRA or DoRA. */
  method: string;
  /** As its config names it. */
  base?: string;
  /** Where that is, on this disk or in the Hub's cache. */
  baseOnDisk?: string;
  ranks: number[];
  alpha: number;
  /** The kinds of module that it changes, and that it replaces whole. */
  targets: string[];
  saved: string[];
  /** For an adapter alone on this disk: the RMS of the scaled B·A, by the name of the weight. */
  changeRms?: Record<string, number>;
}

export interface CheckRequest {
  path: string;
  /** Also say whether it will load there. */
  runtime?: RuntimeName;
}

export interface Inspection {
  /** The one that `check` was asked about. */
  runtime?: RuntimeName;
  name: string;
  path: string;
  architecture?: string;
  layout: string;
  parameters: number;
  /** The size of the weight files. */
  bytes: number;
  bitsPerWeight: number;
  /** The checkpoint this one was quantized from, if it is still there. */
  original?: string;
  adapter?: AdapterSummary;
  /** The allocator that chose its formats. */
  allocator?: string;
  tensors: TensorSummary[];
  /** The weight files. */
  files: string[];
  /** Whether it is read from the Hub, so that reading it all would be a download. */
  isRemote: boolean;
  /** Whether Quantlens knows its architecture, and so can calibrate and measure it. */
  canRun: boolean;
  /** An array gives its start as its value, and its `length`. */
  metadata: { key: string; value: string; length?: number }[];
  /** What the method that made it drew. */
  pictures: Picture[];
  problems: Problem[];
}

/** What only reading a tensor's values can tell. Non-finite values are counted apart. */
export interface TensorFigures {
  name: string;
  rms: number;
  peak: number;
  nonFinite: number;
  relativeError?: number;
}

/** What reading every value tells. */
export interface ValueScan {
  figures: TensorFigures[];
  problems: Problem[];
}

export const hasErrors = (problems: readonly Problem[]): boolean =>
  problems.some(({ severity }) => severity === 'error');
