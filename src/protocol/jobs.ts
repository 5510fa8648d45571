/** Work that reads a whole model: what is asked, and what comes back. */

import type { CandidateAnswers, Generation, PromptChoice } from './answers';
import type { Footprint } from './fit';
import type { Problem, TensorSummary } from './inspection';
import type { Curves, Picture } from './pictures';
import type { RecipeRequest, TextChoice } from './recipe';
import type { RuntimeName } from './runtimes';
import { formatBytes, formatDuration } from './wording';

export interface Progress {
  /** From 0 to 1. */
  fraction: number;
  message: string;
  /** The part of a long job that it is in, such as "calibrating". */
  stage?: string;
  /** Counted from 1. */
  layer?: { number: number; count: number };
  secondsLeft?: number;
  /** What the job's processes hold. */
  memoryBytes?: number;
  /** Said once, and worth keeping in sight: what a job that resumes has kept. */
  notice?: string;
  /** The loss so far, while something is being trained. */
  curve?: Curves;
}

export function describeProgress({ fraction, secondsLeft }: Progress): string {
  const percent = `${Math.floor(100 * fraction)}%`;
  return secondsLeft === undefined ? percent : `${percent}, ${formatDuration(secondsLeft)} left`;
}

/** "41%, 12 min left, calibrating layer 7 of 32, 3.10 GB of memory" */
export function describeJob(progress: Progress): string {
  const { stage, layer, memoryBytes } = progress;
  const place = [stage, layer && `layer ${layer.number} of ${layer.count}`].filter(Boolean).join(' ');
  return [describeProgress(progress), place, memoryBytes && `${formatBytes(memoryBytes)} of memory`]
    .filter(Boolean)
    .join(', ');
}

export type OutputKind = 'folder' | 'gguf';

export interface Destination {
  out: string;
  /** Replace a model that is already there. */
  force?: boolean;
}

export interface QuantizeRequest extends RecipeRequest, Destination {
  path: string;
  /** Whether to fetch a model of the Hub that is not in its cache. The editor asks the user first. */
  downloads?: boolean;
}

export interface PlannedTensor extends TensorSummary {
  /** Why the tensor is left as it is. */
  kept?: string;
  /** Whatever was done otherwise than was asked. */
  notes?: string[];
  relativeError?: number;
}

export interface Plan {
  out: string;
  format: string;
  /** Whether an allocator or a list of types chooses the formats, so that `format` is only where it starts. */
  allocated: boolean;
  /** The formats of the layers' inputs, and of keys and values, if those are rounded. */
  activations?: string;
  staticActivations?: boolean;
  kv?: string;
  method: string;
  layout: string;
  /** What loads the result. */
  runtimes: string;
  /** The words of a command that runs the result. */
  command: string[];
  /** Over the tensors being quantized, which also pay for any that the method adds. */
  bitsPerWeight: number;
  /** The size of the weight files, to the byte. */
  bytes: number;
  sourceBytes: number;
  /** The files of a split GGUF. `out` is the first, which is the one to load. */
  shards?: { out: string; bytes: number }[];
  /** The file of the towers beside a GGUF, which `bytes` does not count. A set gives it once, for all members. */
  mmproj?: { out: string; bytes: number };
  /** What the result takes in its runtime, if the recipe gives `fit`, `context` or `kvType`. */
  footprint?: Footprint;
  /** Of its weights, once Fisher has scored them. */
  predictedKl?: number;
  memoryBytes: number;
  /** If it runs the model: where, and for a GPU, the video memory that it needs and has. */
  device?: string;
  /** What the job writes to the cache folder as it runs, at most. */
  cacheBytes?: number;
  /** A rough estimate, for a job that runs the model. */
  seconds?: number;
  /** The text, or the imatrix, that it is calibrated on. */
  calibration?: string;
  /** Whether `out` holds files already. */
  replaces: boolean;
  tensors: PlannedTensor[];
  /** A plan with an error among these does not run. */
  problems: Problem[];
}

export interface QuantizeResult extends Plan {
  relativeError: number;
  /** The most that the job's processes held, as measured. A set gives it once, for all members. */
  peakMemoryBytes?: number;
}

export const DENSE_DTYPES = ['f32', 'bf16', 'f16'] as const;

export type DequantizeRequest = { path: string; dtype: (typeof DENSE_DTYPES)[number] } & Destination;

export interface DequantizeResult {
  out: string;
  bytes: number;
  tensors: TensorSummary[];
  problems: Problem[];
}

/** Another checkpoint, or a recipe to try on the reference. The least of recipes is a format. */
export type CandidateRequest = { path: string } | RecipeRequest;

export interface CompareRequest {
  reference: string;
  candidates: CandidateRequest[];
  skipUnfit?: boolean;
  /** Given this, the models are run. */
  text?: TextChoice;
  /** Given this, the models answer prompts. */
  generate?: PromptChoice;
  /** Formats for the candidates' inputs to their quantized layers, and for their keys and values. */
  activations?: string;
  kv?: string;
  /** Whether to give what only a view has use for: each token's figures, and a method's pictures. */
  byToken?: boolean;
}

/** KL is of the candidate from the reference, in nats per token. */
export interface Divergence {
  kl: number;
  klError: number;
  klPercentiles: { p50: number; p90: number; p99: number; max: number };
  topKl: number;
  perplexity: number;
  /** The share of positions at which both models' likeliest token is the same. */
  top1: number;
}

/** For each position, the likeliest next tokens, as indices into the report's `words`. */
export interface Predictions {
  words: Uint32Array;
  probabilities: Float32Array;
}

export interface TokenReport {
  /** The text of each token, sequence by sequence. */
  pieces: string[][];
  /** Of the prediction made at each token. */
  kl: Float32Array;
  words: string[];
  reference: Predictions;
  candidate: Predictions;
}

export interface CandidateScore extends Partial<Divergence> {
  name: string;
  /** This and `relativeError` are over the quantized tensors. */
  bitsPerWeight: number;
  relativeError: number;
  bytes: number;
  tensors: { name: string; bitsPerWeight: number; relativeError: number }[];
  byToken?: TokenReport;
  generation?: CandidateAnswers;
  /** Its checkpoint, which for a recipe that runs the model is in the cache. */
  path?: string;
  pictures?: Picture[];
}

export interface Comparison {
  reference: { name: string; bytes: number; perplexity?: number };
  tokens?: number;
  generation?: Generation;
  candidates: CandidateScore[];
  problems: Problem[];
}

export interface TrainRequest extends Destination {
  texts: string[];
  /** A config.json to build; by default, a small Llama. */
  config?: string;
  steps: number;
  batch: number;
  length: number;
  learningRate: number;
  /** Learn a width for each tile of the linear layers, and store them as MX floats. */
  widths?: { first: number; least: number; penalty: number };
}

export interface TrainResult {
  out: string;
  parameters: number;
  bytes: number;
  /** The length of the texts. */
  tokens: number;
  /** The mean cross-entropy of a step's batch, in nats, for up to a thousand even steps. */
  losses: number[];
  steps: number;
  /** With `widths`: their mean over the tiles, and the true bits per weight of the linear layers. */
  meanWidth?: number;
  bitsPerWeight?: number;
  problems: Problem[];
}

/** A row of the table of runtimes, for a given model. */
export interface RuntimeOption {
  name: RuntimeName;
  title: string;
  label: string;
  description: string;
  outputKind: OutputKind;
  /** The names of its usual formats, the most useful first. `choices` sizes those that suit the model. */
  formats: string[];
  defaultFormat: string;
  /** Why it cannot run this model. */
  obstacle?: string;
}

/** A format that suits a given model, with the size it would have. */
export interface FormatOption {
  format: string;
  description: string;
  bitsPerWeight: number;
  bytes: number;
  runtime: RuntimeName;
}

/** A method for a given model and format, with its time, or the reason why it will not do. */
export interface MethodChoice {
  name: string;
  description: string;
  /** For a large model, only the plan sizes a method that mixes formats within tensors. */
  bytes?: number;
  seconds?: number;
  obstacle?: string;
}

export interface DownloadResult {
  /** Opening this needs no network. */
  path: string;
  bytes: number;
  problems: Problem[];
}

export const CATALOGUES = ['formats', 'methods', 'stages', 'metrics', 'devices'] as const;

export interface CatalogueEntry {
  name: string;
  label?: string;
  description: string;
}
