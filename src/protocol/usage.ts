/** How often each expert of a mixture is used. */

import type { Table } from './exports';
import type { Problem } from './inspection';
import type { TextChoice } from './recipe';

export interface UsageRequest {
  path: string;
  calibration?: TextChoice;
}

/** Each list is by expert. A token goes to several, so the shares add up to that number. */
export interface LayerUsage {
  layer: number;
  counts: number[];
  shares: number[];
}

export interface ExpertUsage {
  /** Of the whole text. */
  tokens: number;
  /** Those that have routed experts and are run, which a draft layer is not. */
  layers: LayerUsage[];
}

export interface UsageResult extends ExpertUsage {
  problems: Problem[];
}

export const usageRows = ({ tokens, layers }: ExpertUsage): Table['rows'] => [
  ['Layer', 'Expert', 'Tokens', 'Share'],
  ...layers.flatMap(({ layer, counts }) =>
    counts.map((count, expert) => [layer, expert, count, count / tokens]),
  ),
];
