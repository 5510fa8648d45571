/** Which weights matter, and which tensors a format's damage comes from. */

import type { Problem } from './inspection';
import type { CandidateRequest, Progress } from './jobs';
import type { TextChoice } from './recipe';
import type { ExpertUsage } from './usage';

export const LABELS = ['sampled', 'text'] as const;
export type Labels = (typeof LABELS)[number];

export interface SaliencyRequest {
  path: string;
  metric?: string;
  labels?: Labels;
  calibration?: TextChoice;
  /** Whose error the metrics weigh. By default, four-bit integers. */
  candidate?: CandidateRequest;
  /** A safetensors file for every weight's score. */
  out?: string;
  force?: boolean;
}

export interface TensorSaliency {
  name: string;
  /** Of the metric, over the tensor's weights. */
  total: number;
  /** Half the sum of Fisher times error², for the metrics that rest on Fisher. */
  predictedKl?: number;
}

export interface SaliencyProgress extends Progress {
  /** Estimates for the tensors that have changed since the last report. */
  tensors?: TensorSaliency[];
}

export interface SaliencyResult {
  metric: string;
  /** Names what running the model yielded, for the tensor view to ask for. */
  study: string;
  candidate: string;
  tokens: number;
  /** A tensor of which nothing is known, such as an expert that no token chose, is left out. */
  tensors: TensorSaliency[];
  /** For a mixture of experts, if a pass has gone through the whole text. */
  usage?: ExpertUsage;
  out?: string;
  problems: Problem[];
}

export const GRAINS = ['block', 'tensor'] as const;

export interface BlameRequest extends Pick<SaliencyRequest, 'path' | 'labels' | 'calibration' | 'candidate'> {
  /** Also run the model with one layer (`block`), or one tensor, quantized at a time. */
  measure?: (typeof GRAINS)[number];
  /** In place of a candidate: noise of this share of each tensor's RMS. */
  noise?: number;
  text?: TextChoice;
}

export interface Blamed {
  name: string;
  tensors: string[];
  predictedKl?: number;
  kl?: number;
  klError?: number;
}

export interface BlameProgress extends Progress {
  suspects?: Blamed[];
}

export interface BlameResult {
  candidate: string;
  suspects: Blamed[];
  problems: Problem[];
}

/** The input of one linear layer. */
export interface InputReport {
  /** How many tokens reached it, and the text of those that the view can draw. */
  tokens: number;
  pieces: string[];
  outlierChannels: {
    channel: number;
    ratio: number;
    max: number;
    mean: number;
    rms: number;
    kurtosis: number;
  }[];
  outlierTokens: { sequence: number; position: number; piece: string; ratio: number }[];
}

/** The metric that shows an allocator's score. */
export const scoreMetric = (allocator: string): string =>
  allocator === 'fisher' ? 'fisher-tensor' : allocator;
