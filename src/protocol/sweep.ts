/** A grid of recipes, and the file of its results. `docs/sweeps.md` describes both. */

import type { Problem } from './inspection';
import type { CandidateScore, Comparison } from './jobs';
import type { RecipeRequest, TextChoice } from './recipe';

export const SWEEP_VERSION = 1;
export const RESULTS_SUFFIX = '.quantlens-results.json';

/** Precedes a point's result in the log of a job on a cluster. */
export const POINT_MARK = 'quantlens-point ';

export interface RayOptions {
  url: string;
  /** What starts Quantlens on a worker, for its shell. */
  command?: string;
  /** The most that are submitted and not finished. */
  jobs: number;
  retries: number;
}

export interface SweepRequest {
  /** Or the name of a bundled sweep. */
  file: string;
  /** These outrank the file's. `text` and `calibration` are files. */
  model?: string;
  adapter?: string;
  out?: string;
  text?: string;
  calibration?: string;
  force?: boolean;
  ray?: RayOptions;
}

export interface SweepPoint {
  name: string;
  /** Of everything that its score depends on. */
  key: string;
  recipe: RecipeRequest;
  score?: CandidateScore;
  failure?: string;
  /** Of making and measuring it, less whatever the cache had. On a cluster, its wait counts too. */
  seconds?: number;
}

/** That some points have more KL, each than the one before. */
export interface Claim {
  says: string;
  order: string[];
}

export interface Verdict extends Claim {
  /** In that order. A point that has failed leaves no verdict. */
  kls: number[];
  holds: boolean;
}

export interface SweepResults {
  version: number;
  /** In a file, paths are relative to it. */
  model: string;
  /** Only in the file. Once that is read, it is part of the model's path. */
  adapter?: string;
  text: TextChoice;
  /** Of the model and the text. Points with another cannot be compared. */
  basis: string;
  reference?: Comparison['reference'];
  tokens?: number;
  points: SweepPoint[];
}

export interface SweepOutcome extends SweepResults {
  out: string;
  /** How many points were there already. */
  skipped: number;
  verdicts: Verdict[];
  problems: Problem[];
}
