/** What the Quantize page shows before a recipe is run. */

import type { Footprint } from './fit';
import type { Problem, TensorSummary } from './inspection';
import type { Effort, RecipeRequest } from './recipe';
import type { RuntimeName } from './runtimes';

export type RecipeOnModel = { path: string } & RecipeRequest;

export interface Outlook {
  bitsPerWeight: number;
  bytes: number;
  /** Once the model has been scored. */
  predictedKl?: number;
}

export interface Allocation extends Outlook {
  /** The one that the recipe names, or else the first that loads the result. */
  runtime: RuntimeName;
  footprint?: Footprint;
  /** Whether an allocator chooses the formats. */
  isAllocated: boolean;
  /** Scores are `approximate` if they are of another text than the recipe's. */
  scores: 'none' | 'approximate' | 'exact';
  /** Equal for recipes that take the same scores. There is none if the model cannot be scored. */
  basis?: string;
  /** What a tensor can be pinned to. */
  menu: string[];
  tensors: (TensorSummary & { predictedKl?: number; isPinned: boolean })[];
  problems: Problem[];
}

export interface Frontier {
  /** From the smallest budget to the largest. Without scores, only those two. */
  points: Outlook[];
  /** The runtime's usual formats. */
  usual: (Outlook & { format: string })[];
}

export interface EffortPlan {
  /** Without one, it is the recipe's own method, which is not `auto`. */
  effort?: Effort;
  method: string;
  seconds?: number;
  memoryBytes?: number;
  /** The result, and what the job keeps in the cache. */
  diskBytes?: number;
  device?: string;
  problems: Problem[];
}

export interface Costs {
  out: string;
  /** Whether `out` holds files already. */
  replaces: boolean;
  efforts: EffortPlan[];
  /** Of making the usual file and running both, if the model can be run. */
  measuringSeconds?: number;
}
