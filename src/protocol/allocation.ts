/** What the allocation editor shows. */

import type { Problem, TensorSummary } from './inspection';
import type { Override, RecipeRequest } from './recipe';

/** `study` names the scores. */
export type AllocationRequest = { path: string; study: string } & RecipeRequest;

export interface Outlook {
  bitsPerWeight: number;
  bytes: number;
  /** By Fisher, for rounding to nearest. */
  predictedKl: number;
}

export interface Allocation extends Outlook {
  budget: { bits?: number; size?: number };
  overrides: Override[];
  /** What a tensor can be pinned to. */
  menu: string[];
  tensors: (TensorSummary & { predictedKl: number; isPinned: boolean })[];
  problems: Problem[];
}
