/** How a runtime says what it holds in memory while it serves one sequence. */

import { max, sum } from 'd3-array';

import { type Architecture, branchesOf } from '../model/architecture';
import type { KvCache, Mixer, RecurrentState } from '../model/mixers/mixer';
import type { Output, TensorPlan } from './writer';

export interface KvType {
  name: string;
  /** For each number, with its share of any scales. */
  bytes: number;
  /** It must divide the width of every head. */
  block?: number;
}

export interface MemoryModel {
  runtime: string;
  basis: string;
  /** The first is its default. */
  kvTypes: KvType[];
  /** Of one layer. */
  kvBytes(cache: KvCache, context: number, type: KvType, architecture: Architecture): number;
  stateBytes(state: RecurrentState): number;
  bufferBytes(architecture: Architecture, context: number, type: KvType): number;
  /** If it is not the size of the files. */
  weightBytes?(architecture: Architecture, items: readonly TensorPlan[], output: Output): number;
  /** Said when a model does not fit, if its weights take more than their files. */
  aboutWeights?: string;
}

export const roundUp = (count: number, step: number): number => Math.ceil(count / step) * step;

export const numbersPerToken = ({ heads, keyDim, valueDim }: KvCache): number => heads * (keyDim + valueDim);

export const kvCachesOf = (architecture: Architecture): KvCache[] =>
  branchesOf(architecture).flatMap(({ mixer }) => mixer.kvCache ?? []);

/** The numbers that a mixer holds for each token at once: what its projections give, and what the last of them read. */
export function activationWidth({ sites, experts }: Mixer): number {
  const widthOf = (expert?: number): number =>
    sum(
      sites.filter((site) => site.expert === expert),
      ({ width, readers, writesStream }) => (writesStream ? width : sum(readers, ({ shape }) => shape.rows)),
    );
  return widthOf(undefined) + (experts ? experts.perToken * widthOf(0) : 0);
}

/** The same for the widest mixer, with the residual stream and its normed copy. */
export const widestActivations = (architecture: Architecture): number =>
  2 * architecture.hiddenSize + (max(branchesOf(architecture), ({ mixer }) => activationWidth(mixer)) ?? 0);
