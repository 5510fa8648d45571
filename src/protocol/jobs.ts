/** Work that reads a whole model: what is asked, and what comes back. */

import type { Problem, TensorSummary } from './inspection';
import { formatDuration } from './wording';

export interface Progress {
  /** From 0 to 1. */
  fraction: number;
  message: string;
  secondsLeft?: number;
}

export function describeProgress({ fraction, secondsLeft }: Progress): string {
  const percent = `${Math.floor(100 * fraction)}%`;
  return secondsLeft === undefined ? percent : `${percent}, ${formatDuration(secondsLeft)} left`;
}

export const DEFAULT_FORMAT = 'uint4:block=64';

export interface Recipe {
  format: string;
  method?: string;
  /** Leave tensors as they are where the block does not divide their width. */
  skipUnfit?: boolean;
}

export interface Destination {
  out: string;
  /** Replace a model that is already there. */
  force?: boolean;
}

export type QuantizeRequest = { path: string } & Recipe & Destination;

export interface PlannedTensor extends TensorSummary {
  /** Why the tensor is left as it is. */
  kept?: string;
  relativeError?: number;
}

export interface Plan {
  out: string;
  format: string;
  method: string;
  layout: string;
  /** What loads the result. */
  runtimes: string;
  /** Over the tensors being quantized. */
  bitsPerWeight: number;
  /** The size of the weight files, to the byte. */
  bytes: number;
  sourceBytes: number;
  memoryBytes: number;
  /** Whether `out` holds files already. */
  replaces: boolean;
  tensors: PlannedTensor[];
  /** A plan with an error among these does not run. */
  problems: Problem[];
}

export interface QuantizeResult extends Plan {
  relativeError: number;
}

export const DENSE_DTYPES = ['f32', 'bf16', 'f16'] as const;

export type DequantizeRequest = { path: string; dtype: (typeof DENSE_DTYPES)[number] } & Destination;

export interface DequantizeResult {
  out: string;
  bytes: number;
  tensors: TensorSummary[];
  problems: Problem[];
}

/** A format to try on the reference, or another checkpoint. */
export type Candidate = { format: string } | { path: string };

export interface CompareRequest {
  reference: string;
  candidates: Candidate[];
  skipUnfit?: boolean;
}

export interface CandidateScore {
  name: string;
  /** This and `relativeError` are over the quantized tensors. */
  bitsPerWeight: number;
  relativeError: number;
  bytes: number;
  tensors: { name: string; bitsPerWeight: number; relativeError: number }[];
}

export interface Comparison {
  reference: { name: string; bytes: number };
  candidates: CandidateScore[];
}

/** A format that suits a given model, with the size it would have. */
export interface FormatChoice {
  format: string;
  description: string;
  bitsPerWeight: number;
  bytes: number;
  /** Whether other runtimes load it. */
  portable: boolean;
}

export const CATALOGUES = ['formats', 'methods', 'devices'] as const;

export interface CatalogueEntry {
  name: string;
  description: string;
}
