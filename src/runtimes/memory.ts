/** How a runtime says what it holds in memory while it serves one sequence. */

import { max, sum } from 'd3-array';

import { type Architecture, branchesOf, stateWidthOf } from '../model/architecture';
import type { KvCache, Mixer, RecurrentState } from '../model/mixers/mixer';
import type { TensorPlan } from './writer';

export interface KvType {
  name: string;
  /** For each number, with its share of any scales. */
  bytes: number;
  /** It must divide the width of every head. */
  block?: number;
}

export interface MemoryModel {
  /** What its figures assume, and how far they can be trusted. */
  basis: string;
  /** The first is its default. */
  kvTypes: KvType[];
  /** Of one layer. */
  kvBytes(cache: KvCache, context: number, type: KvType, architecture: Architecture): number;
  stateBytes(state: RecurrentState): number;
  bufferBytes(architecture: Architecture, context: number): number;
  /** What its command line needs for the figures to hold. */
  options(context: number, type: KvType): string[];
  /** Whether it holds an embedding that is also the head twice, if that is stored so. */
  copiesTiedHead?(embedding: TensorPlan): boolean;
  /** Whether it holds every weight in 16 bits, however it is stored. */
  expandsWeights?: boolean;
}

export const roundUp = (count: number, step: number): number => Math.ceil(count / step) * step;

export const numbersPerToken = ({ heads, keyDim, valueDim }: KvCache): number => heads * (keyDim + valueDim);

export const kvCachesOf = (architecture: Architecture): KvCache[] =>
  branchesOf(architecture).flatMap(({ mixer }) => mixer.kvCache ?? []);

/** The numbers that a mixer holds for each token at once: what its projections give, and what the last of them read. */
function activationWidth({ sites, experts }: Mixer): number {
  const widthOf = (expert?: number): number =>
    sum(
      sites.filter((site) => site.expert === expert),
      ({ width, readers, writesStream }) => (writesStream ? width : sum(readers, ({ shape }) => shape.rows)),
    );
  return widthOf(undefined) + (experts ? experts.perToken * widthOf(0) : 0);
}

/** What passes between branches, and beside it the normed stream, the mixer's output and their sum. */
const streamWidth = (architecture: Architecture): number =>
  stateWidthOf(architecture) + 3 * architecture.hiddenSize;

/** The most numbers that a layer holds for each token at once. */
export const widestActivations = (architecture: Architecture): number =>
  streamWidth(architecture) +
  (max(branchesOf(architecture), ({ mixer }) => mixer.activationWidth ?? activationWidth(mixer)) ?? 0);
