/** A set: several results of one model, such as a publisher's Q3_K_M, Q4_K_M and Q5_K_M, made by one job. */

import type { Problem } from './inspection';
import type { Plan, QuantizeRequest, QuantizeResult } from './jobs';

/** In a set's `out`, where each member's format or budget goes. */
export const LABEL = '{label}';

/** Each format is written at each budget. The lists outrank the recipe's own fields. */
export interface SetRequest extends QuantizeRequest {
  lists: {
    format: string[];
    /** As they were typed, since they go into names. */
    size: string[];
    fit?: string[];
    bits: number[];
  };
}

export interface SetPlan<Member extends Plan = Plan> extends Pick<
  Plan,
  'memoryBytes' | 'cacheBytes' | 'seconds' | 'device' | 'mmproj'
> {
  members: Member[];
  /** Those of the whole job, and of each member. */
  problems: Problem[];
}

export type SetResult = SetPlan<QuantizeResult> & Pick<QuantizeResult, 'peakMemoryBytes'>;
