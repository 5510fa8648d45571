/** Transforms that give an input a basis from calibration, and bands of precision in it. */

import {
  type Basis,
  type BlockRotation,
  type ChannelScaling,
  channelScaling,
  type Fitted,
  type FittedOutline,
  inputsToBasis,
  type Rotation,
  toBasis,
} from '../../formats/basis';
import { blockOf } from '../../formats/catalogue';
import { type Format, granule, narrowedTo } from '../../formats/format';
import type { Band, Split } from '../../formats/split';
import type { Architecture, Branch, Site } from '../../model/architecture';
import type { Network } from '../../model/stream';
import { ascending, matmul, OVER_COLUMNS } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { fakeQuantize } from '../activations';
import type { Calibration } from '../calibration/quantizer';
import type { SiteContext, Stage } from '../stages';
import { foldsExactly } from './folding';

export interface Formats {
  format: Format;
  activations?: Format;
  kv?: Format;
}

export type BasisStep = FittedOutline & {
  /** Tuning changes it later, so it is never folded. */
  isLearned?: boolean;
  /** Every input that has it has the same one. */
  isShared?: boolean;
};

export interface BasisPlan {
  /** Those at the start that can be folded into the weights before them are. */
  steps?: BasisStep[];
  /** Fixed ones, after those. */
  rotations?: Rotation[];
  /** What `fit` needs a Hessian of: the whole input, each group of its heads, or the values that those mix. */
  hessianOf?: 'inputs' | 'heads' | 'values';
  split?: Split;
  inputBands?: Band[];
  cache?: Band[];
  /** How it was adapted to this model. */
  remark?: string;
}

export interface BasisContext extends SiteContext, Formats {
  site: Site;
  /** One, or one for each group of heads. */
  hessians: Tensor[];
}

/** Where a site lies, and the formats of the job. */
export interface SiteSetting extends Formats {
  architecture: Architecture;
  branch: Branch;
}

/** Its functions are called within a scope. */
export interface BasisTransform {
  makesBands?: boolean;
  shape: (site: Site, setting: SiteSetting) => BasisPlan;
  /** The numbers of each of the steps. */
  fit?: (context: BasisContext) => Fitted[];
  /** For a plan with a cache: from the Hessian of a head's keys. */
  fitKeys?: (hessian: Tensor) => BlockRotation;
}

/** Changes a whole model before its first layer is quantized. */
export interface ModelTransform {
  apply: (network: Network, job: Calibration) => Promise<Network & Disposable>;
}

export type SiteBasis = BasisPlan & Formats;

/** How many of the steps are folded. */
export function countFolded(site: Site, steps: readonly BasisStep[]): number {
  const online = steps.findIndex((step) => step.isLearned || !foldsExactly(site, step));
  return online < 0 ? steps.length : online;
}

/** Bands of columns, each with blocks that divide it. */
export const banded = (bands: Band[]): Band[] =>
  bands
    .filter(({ count }) => count > 0)
    .map(({ format, count }) => ({ format: narrowedTo(format, count), count }));

/** The same bands in every head, gathered so that each is one part with a block for each head. */
export function splitByHead(bands: Band[], heads: number): Split {
  const choices = bands.flatMap(({ count }, band) => new Array<number>(count).fill(band));
  return {
    along: 'columns',
    order: ascending(Array.from({ length: heads }, () => choices).flat()),
    bands: bands.map(({ format, count }) => ({
      format:
        granule(format) > 1 && count < granule(format)
          ? { ...format, block: blockOf(count) }
          : narrowedTo(format, count),
      count: count * heads,
    })),
  };
}

/** For transforms that cut a weight into bands or pieces. */
export const refuseWhole: Stage['refuse'] = ({ record, family, block, outliers }) =>
  (record ?? family ?? outliers) || block.rows > 1
    ? 'it needs a plain format with blocks along a row, such as int4 or mxfp4'
    : undefined;

/** Of the scalings that `scalesAt` gives for a few powers, the one that leaves the least error in the outputs. */
export function searchScaling(
  { name, weights, stats, format, activations, journal }: BasisContext,
  powers: readonly number[],
  scalesAt: (power: number) => Tensor,
  after: Basis = [],
): ChannelScaling {
  const sample = stats.sample();
  const expected = weights.map((weight) => matmul(sample, weight, OVER_COLUMNS));
  const lossAt = (power: number): number => {
    const basis = [channelScaling(scalesAt(power)), ...after];
    const turned = inputsToBasis(sample, basis);
    const x = activations ? fakeQuantize(turned, { format: activations }) : turned;
    const errorOf = (weight: Tensor, index: number): number =>
      matmul(x, fakeQuantize(toBasis(weight, basis), { format }), OVER_COLUMNS)
        .subtract(expected[index] ?? 0)
        .reduce('norm');
    return Math.hypot(...weights.map(errorOf));
  };
  const losses = powers.map((power) => scoped(() => lossAt(power)));
  const best = powers[losses.indexOf(Math.min(...losses))] ?? 0;
  journal.map('Power of the scaling', name, best);
  return channelScaling(scalesAt(best));
}
