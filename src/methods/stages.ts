/** The kinds of stage that a method is made of, and how one is declared. */

import * as z from 'zod/mini';

import type { InputStats } from '../analysis/input-stats';
import type { ModelWork } from '../analysis/work';
import type { Rotation } from '../formats/basis';
import type { Element } from '../formats/elements';
import type { Format } from '../formats/format';
import type { QuantizedWeight, Scales } from '../formats/quantized';
import type { ResidualOutline } from '../formats/residual';
import type { Architecture, Branch, Layer, Site } from '../model/architecture';
import type { Module, Norm } from '../model/modules';
import { countTokens, type Network, type Sequence } from '../model/stream';
import type { Shape } from '../protocol/geometry';
import { relativeCosts } from '../tensor/speed';
import type { Tensor } from '../tensor/tensor';
import type { Allocator } from './allocation/allocator';
import type { Damping, Hessian } from './calibration/hessian';
import type { Calibration, LayerQuantizer } from './calibration/quantizer';
import type { ActivationPair } from './calibration/rounding-stats';
import type { Journal } from './journal';
import type { BasisTransform, ModelTransform } from './transforms/bases';

/** One weight to be quantized, in the basis that it will be stored in. */
export interface Task {
  name: string;
  weights: Tensor;
  format: Format;
  /** For tensors that must share one. */
  globalScale?: number;
  /** The mean square of each input, as a row. */
  importance?: Tensor;
  hessian?: Hessian;
  /** The largest magnitude of each input, as a row. */
  peaks?: Tensor;
  /** The inputs of one sequence, to draw by. */
  sample?: Tensor;
  /** The diagonal Fisher, for a stage that needs it. */
  fisher?: Tensor;
  outputFisher?: OutputFisher;
  /** Zero at the outliers, which are stored apart, and one elsewhere. */
  mask?: Tensor;
  /** Whether its outputs make attention scores. */
  isQueryOrKey?: boolean;
  journal?: Journal;
}

/** The Fisher information of a weight's outputs. */
export interface OutputFisher {
  /** The blocks on its diagonal, each of `OUTPUT_SLICE` outputs. */
  slices: Tensor[];
  /** The output that each of the task's rows makes. */
  rows: Uint32Array;
}

/** A stage's work, for each weight. */
interface Cost {
  /** In F32 passes of the calibration text, and of one sequence. */
  passes?: number;
  sequences?: number;
  /** How many sequences at most it takes through the model and back, in fast products. */
  backwardSequences?: number;
  /** Its searches on the CPU, whatever the text, as so many tokens through an F32 product. */
  tokens?: number;
  /** In fast products with a matrix of the input's width. */
  widths?: number;
}

/** Something that a recipe may ask for, and that has no effect. */
export interface Unused {
  /** Another stage's, whose work this one undoes. */
  stage?: Stage;
  /** With none, the stage as a whole. */
  options?: string[];
  reason: string;
}

export interface Use {
  format: Format;
  method: Method;
  hasBudget: boolean;
}

export interface Stage {
  /** What it must know of a weight: its inputs' mean squares, their Hessian, or its own Fisher. */
  needs?: 'importance' | 'hessian' | 'fisher';
  /** Why it cannot work on a format. */
  refuse?: (format: Format) => string | undefined;
  /** Why it leaves the readers of a site alone, or does less for them than it is meant to. The plan says so. */
  declines?: (site: Site, branch: Branch, method: Method) => string | undefined;
  /** What it lacks among the other stages. */
  lacks?: (method: Method) => string | undefined;
  /** The plan warns of whichever of these the recipe has asked for. */
  ignores?: (use: Use) => (Unused | false | undefined)[];
  cost?: Cost;
  /** How many factors of a Hessian it makes and holds, counted in triangles. */
  factorizations?: number;
}

/** An input site, before any weight that reads it is quantized. */
export interface SiteContext {
  name: string;
  weights: Tensor[];
  /** With its mean and largest magnitudes, and a sample. */
  stats: InputStats;
  journal: Journal;
}

export interface ScalingContext extends SiteContext {
  /** Makes scales equal where the architecture can only fold equal ones. */
  tie: (scales: Tensor) => Tensor;
  /** The squared error at the mixer's output, on a sample, if the weights were rounded under these scales. */
  lossUnder: (scales: Tensor) => number;
}

/** A constant that is taken out of some inputs. */
export interface Centring {
  /** The norm whose bias takes it, if this site is centred at all. */
  normOf: (site: Site) => Norm | undefined;
  /** For one sequence of a branch's inputs, [tokens, channels]: that constant, as a row. */
  centreOf: (x: Tensor, branch: Branch) => Tensor;
}

export interface Transform extends Stage {
  /** A factor for each input channel, which the weights take from the activations. */
  scale?: (context: ScalingContext) => Tensor;
  /** Whether it scales the inputs of output projections too. */
  scalesInner?: boolean;
  centring?: Centring;
  /** The modules that it needs a bias on. */
  needsBiases?: (architecture: Architecture) => Module[];
  rotate?: (width: number, format: Format) => Rotation | undefined;
  basisTransform?: BasisTransform;
  modelTransform?: ModelTransform;
}

/** An error E at a weight's output, [tokens, rows], against the input Xq that the quantized model gives it. */
export interface ErrorTerm {
  /** The mean of Eᵀ Xq, [rows, channels]. */
  moment: Tensor;
  /** E on the held-out tokens, and what a least-squares fit to the other tokens predicts for them. */
  heldOut?: { actual: Tensor; predicted: Tensor };
}

export interface OutputErrors {
  /** (X - Xq) Wᵀ, with X the original input. */
  drift: ErrorTerm;
  /** h - hq, for the residual stream h that the output joins. */
  residual?: ErrorTerm;
}

export interface Target extends Stage {
  /** About what share of the KL it leaves, for the plan's prediction. */
  leaves?: number;
  /** For output projections: whether tokens count as the next norm will scale them, and whether the stream's error is gathered. */
  normalizes?: boolean;
  followsResidual?: boolean;
  /** Set if it wants some sequences held out, with the damping of the fit that predicts them. */
  holdsOut?: Damping;
  correct: (task: Task, errors: OutputErrors) => Tensor;
}

export interface OutlierPicker extends Stage {
  /** The weights for which this is largest are stored apart. `trial` gives the values of a rounding with none apart. */
  rank: (weights: Tensor, trial: () => Tensor) => Tensor;
}

export interface CodebookFitter extends Stage {
  /** For a format that stores a codebook with each tensor. */
  choose: (task: Task, fit: ScaleFitter['fit']) => Element;
}

export interface ScaleFitter extends Stage {
  weighsPeaks?: boolean;
  /** Whether each block's scale depends on that block alone. */
  isLocal?: boolean;
  /** How often a global scale is fitted again, to the blocks' scales that were found under it. */
  alternations?: number;
  fit: (task: Task) => Scales;
}

export interface Rounding extends Stage {
  /** If it compensates errors. */
  damping?: Damping;
  /** On how many sequences it wants the Fisher information of each weight's outputs. */
  outputSequences?: number;
  round: (task: Task, fit: ScaleFitter['fit']) => Scales & { codes: Tensor };
}

export interface Residual extends Stage {
  /** Whether the main matrix takes up the rounding errors of the factors. */
  refits?: boolean;
  outline: (shape: Shape, format: Format) => ResidualOutline;
  /** `round` takes the main matrix through the other stages. Call it within a scope. */
  fit: (
    task: Task,
    outline: ResidualOutline,
    round: (weights: Tensor) => QuantizedWeight,
  ) => { main: QuantizedWeight; factors: QuantizedWeight[] };
}

/** Everything that calibration made, by parameter. */
export type Results = Map<string, QuantizedWeight | Tensor>;

export interface Tuning extends Stage {
  /** Once each layer is rounded, with the states that enter it and that leave it. */
  tuneLayer?: (
    quantizer: LayerQuantizer,
    layer: Layer,
    entering: readonly ActivationPair[],
    leaving: readonly ActivationPair[],
  ) => Promise<void>;
  /** Once all are. `original` has what was folded into it, and no rounding. It frees the results that it replaces. */
  tune?: (original: Network, results: Results, job: Calibration) => Promise<void>;
  /** Whether it changes the gains of norms. */
  altersNorms?: boolean;
}

export interface Method {
  transforms: Transform[];
  allocator?: Allocator;
  target?: Target;
  outliers: OutlierPicker;
  codebook: CodebookFitter;
  scales: ScaleFitter;
  rounding: Rounding;
  residual?: Residual;
  tuning?: Tuning;
}

export const stagesOf = ({ transforms, ...others }: Method): Stage[] =>
  [...transforms, ...Object.values<Stage | undefined>(others)].filter((stage) => !!stage);

export const needsHessian = (method: Method): boolean =>
  stagesOf(method).some(({ needs }) => needs === 'hessian');

/** Transforms change what a weight's outputs are, after the pass that would have weighed them. */
export const outputSequencesOf = ({ rounding, transforms }: Method): number =>
  transforms.length === 0 ? (rounding.outputSequences ?? 0) : 0;

export const needsFisher = (method: Method): boolean =>
  stagesOf(method).some(({ needs }) => needs === 'fisher');

/** Whether a transform that scales channels takes this site at all. */
export const isSmoothed = ({ kind }: Site, scalesInner = false): boolean => kind === 'stream' || scalesInner;

/** In the multiplications of an F32 product. */
export function workOfStage(
  { cost: { passes = 0, sequences = 0, backwardSequences = 0, tokens = 0 } = {} }: Stage,
  text: readonly Sequence[],
  { all, active, backward }: Omit<ModelWork, 'forward'>,
): number {
  return (
    active * (passes * countTokens(text) + sequences * (text[0]?.length ?? 0)) +
    backward * countTokens(text.slice(0, backwardSequences)) +
    all * tokens * relativeCosts().cpu
  );
}

/** A stage as a recipe names it. */
export interface Declared<Kind extends Stage> {
  name: string;
  description: string;
  options: z.core.$ZodShape;
  /** Throws zod's error on options that do not fit. */
  make(options: unknown): Kind;
}

export function declare<Kind extends Stage, Shape extends z.core.$ZodShape>(
  name: string,
  description: string,
  options: Shape,
  make: (options: z.infer<z.ZodMiniObject<Shape, z.core.$strict>>) => Kind,
): Declared<Kind> {
  return { name, description, options, make: (given) => make(z.strictObject(options).parse(given)) };
}

const described = <Schema extends z.ZodMiniType>(schema: Schema, description: string): Schema => (
  z.globalRegistry.add(schema, { description }),
  schema
);

export const option = {
  number: (fallback: number, least: number, most: number, description: string) =>
    described(z._default(z.number().check(z.gte(least), z.lte(most)), fallback), description),
  count: (fallback: number, least: number, most: number, description: string) =>
    described(z._default(z.int().check(z.gte(least), z.lte(most)), fallback), description),
  choice: <const Name extends string>(names: readonly [Name, ...Name[]], description: string) =>
    described(z._default(z.enum(names), names[0] as never), description),
  flag: (fallback: boolean, description: string) => described(z._default(z.boolean(), fallback), description),
};
