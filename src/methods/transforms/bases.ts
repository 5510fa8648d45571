/** Transforms that give an input a basis from calibration, and bands of precision in it. */

import {
  type Basis,
  type Fitted,
  type FittedOutline,
  inputsToBasis,
  type Rotation,
  type ChannelScaling,
  toBasis,
  type BlockRotation,
} from '../../formats/basis';
import { blockOf } from '../../formats/catalogue';
import { type Format, granule, narrowedTo } from '../../formats/format';
import type { Band, Split } from '../../formats/split';
import type { Architecture } from '../../model/architecture';
import { weightOf } from '../../model/modules';
import type { Network } from '../../model/stream';
import type { Half, Unit } from '../../model/units';
import { ascending, OVER_COLUMNS, matmul } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { fakeQuantize } from '../activations';
import type { Calibration } from '../calibration/quantizer';
import type { Stage, Survey } from '../stages';
import { foldsExactly } from './folding';

/** An input of a decoder's linear layers, as it is known before the model is run. */
export interface Site {
  architecture: Architecture;
  unit: Unit;
  /** `stream` is the input of the unit's first projections. The others are those of its output projection. */
  kind: 'stream' | Half;
  width: number;
}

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
  /** What `fit` needs the second moments of: all the inputs, or each head's, or the values that those mix. */
  moments?: 'inputs' | 'heads' | 'values';
  split?: Split;
  inputBands?: Band[];
  cache?: Band[];
  /** How it was adapted to this model. */
  remark?: string;
}

export interface Sighting extends Survey, Formats {
  site: Site;
  /** The inputs of one sequence. */
  sample: Tensor;
  /** One, or one for each key head. */
  moments: Tensor[];
}

/** Its functions are called within a scope. */
export interface BasisTransform {
  makesBands?: boolean;
  shape: (site: Site, formats: Formats) => BasisPlan;
  /** The numbers of each of the steps. */
  fit?: (sighting: Sighting) => Fitted[];
  /** For a shaping with a cache: from the second moments of a head's keys. */
  fitKeys?: (moments: Tensor) => BlockRotation;
}

/** Changes a whole model before it is walked. */
export interface ModelTransform {
  /** Whether it gives biases to the layers that it changes. */
  addsBiases?: boolean;
  apply: (network: Network, job: Calibration) => Promise<Network & Disposable>;
}

/** A shaping as the walk needs it. */
export interface SiteBasis extends BasisPlan, Formats {
  site: Site;
}

export function sitesOf(architecture: Architecture, unit: Unit): [outer: Site, inner: Site] {
  const inner = unit.mlp?.width ?? architecture.heads * unit.layer.attention.headDim;
  return [
    { architecture, unit, kind: 'stream', width: architecture.width },
    { architecture, unit, kind: unit.half, width: inner },
  ];
}

export const readersOf = ({ unit, kind }: Site): string[] =>
  (kind === 'stream' ? unit.inputs : [unit.output]).map(weightOf);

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

export const channelScaling = (scales: Tensor): ChannelScaling => ({
  kind: 'scaling',
  factors: scales.toArray(),
});

/** Of the scalings that `scalesAt` gives for a few powers, the one that leaves the least error in the outputs. */
export function searchScaling(
  { name, weights, sample, format, activations, journal }: Sighting,
  powers: readonly number[],
  scalesAt: (power: number) => Tensor,
  after: Basis = [],
): ChannelScaling {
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
