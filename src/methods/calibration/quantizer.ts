/** A layer, or the head, while it is being quantized: its weights as they were, and as they are by now. */

import { measureDifference, type WeightError } from '../../analysis/error';
import { type Basis, type Fitted, fromBasis, inputsToBasis } from '../../formats/basis';
import type { Format } from '../../formats/format';
import type { InputRounding, InputTransform, QuantizedWeight } from '../../formats/quantized';
import { reorderingOf } from '../../formats/split';
import type { Architecture, Site } from '../../model/architecture';
import { Decoder, type Hooks } from '../../model/forward';
import type { Linear } from '../../model/modules';
import type { Segment, Sequence } from '../../model/stream';
import { ones } from '../../tensor/algebra';
import { allRows } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import type { Spill } from '../../tensor/spill';
import type { Tensor } from '../../tensor/tensor';
import { activationHooks, fixBlockScales, fixInput, type OnlineOps, onlineOpsOf } from '../activations';
import { globalScaleOf, quantizeTensor, type RoundingJob, sharedGlobalScale } from '../driver';
import { isSpecimen } from '../journal';
import type { QuantSpec } from '../pipeline';
import type { Job } from '../savepoints';
import type { Method } from '../stages';
import { foldAtSite } from '../transforms/folding';
import { drawNoise } from './basis-pictures';
import { drawResult } from './pictures';
import { type ActivationPair, gatherRoundingStats, type ResidualContext } from './rounding-stats';

export interface Calibration extends Job {
  method: Method;
  /** By parameter. Any other is left in floats. */
  specs: ReadonlyMap<string, QuantSpec>;
  kv?: Format;
  /** For streams that may not fit in memory. */
  spill?: Spill;
  sequences: readonly Sequence[];
  /** For a method that needs it. The result is the caller's to free. */
  fisher?: (parameter: string) => Promise<Tensor | undefined>;
  /** Gets each weight that is quantized, and each other parameter that has changed. The result is its to free. */
  deliver: (parameter: string, result: QuantizedWeight | Tensor, error?: WeightError) => Promise<void> | void;
}

/** The result takes the place of the pair. */
export const stowed = ({ spill }: Calibration, pair: ActivationPair): ActivationPair =>
  spill
    ? { quantized: spill.stow(pair.quantized), original: pair.original && spill.stow(pair.original) }
    : pair;

/** A parameter as its layer leaves it. */
export interface Finished {
  result: QuantizedWeight | Tensor;
  error?: WeightError;
  /** For tuning: a quantized weight before its rounding, if something was folded into it. */
  unrounded?: Tensor;
}

export class LayerQuantizer implements Disposable {
  /** Both decoders compute the same until a weight is quantized, whatever is folded. */
  readonly original: Decoder;
  readonly quantized: Decoder;
  readonly hooks: Hooks;
  readonly results = owning(new Map<string, QuantizedWeight>());
  /** What calibration has fitted for each weight's input, and has not folded. */
  readonly fitted = new Map<string, InputTransform>();
  private readonly current: Map<string, Tensor>;
  private readonly rounded = owning(new Map<string, Tensor>());
  private readonly onlineOps = new Map<string, OnlineOps>();
  private readonly changed = new Set<string>();

  constructor(
    readonly architecture: Architecture,
    private readonly segment: Segment,
    readonly job: Calibration,
  ) {
    this.current = new Map(segment.parameters);
    this.hooks = activationHooks((weight) => this.onlineOps.get(weight), job.kv);
    this.original = new Decoder(architecture, segment.parameters);
    this.quantized = new Decoder(architecture, this.current, this.hooks);
  }

  /** Before rounding. */
  get parameters(): ReadonlyMap<string, Tensor> {
    return this.segment.parameters;
  }

  [Symbol.dispose](): void {
    for (const owner of [this.segment, this.rounded, this.results]) owner[Symbol.dispose]();
  }

  /** `inputs` are the mixer's, and change in place with their norm. */
  fold(site: Site, step: Fitted, inputs: ActivationPair[]): void {
    for (const [name, value] of scoped(() => foldAtSite(site, this.parameters, step))) {
      this.segment.parameters.get(name)?.[Symbol.dispose]();
      for (const parameters of [this.segment.parameters, this.current]) parameters.set(name, value);
      this.changed.add(name);
      if (step.kind !== 'scaling') this.job.journal.entries.turned.add(name);
    }
    for (const pair of site.kind === 'stream' ? inputs : []) {
      using before = owning({ ...pair });
      Object.assign(
        pair,
        stowed(this.job, {
          quantized: inputsToBasis(before.quantized, [step]),
          original: before.original && inputsToBasis(before.original, [step]),
        }),
      );
    }
  }

  /** Takes over a weight's result, in place of any earlier one. */
  adopt(name: string, result: QuantizedWeight): void {
    owning([this.results.get(name), this.rounded.get(name)])[Symbol.dispose]();
    const values = scoped(() => fromBasis(result.decode(allRows(result.shape)), result.basis));
    this.results.set(name, result);
    for (const parameters of [this.rounded, this.current]) parameters.set(name, values);
    this.onlineOps.set(name, onlineOpsOf(result));
  }

  /** Quantizes those of the readers of one input that have a format. */
  async quantize(
    readers: readonly Linear[],
    inputs: readonly ActivationPair[],
    { method = this.job.method, residual }: { method?: Method; residual?: ResidualContext } = {},
  ): Promise<void> {
    const { specs, journal } = this.job;
    const members = readers.flatMap((module) => {
      const spec = specs.get(module.weight);
      return spec ? { name: module.weight, module, spec, weights: this.original.weight(module) } : [];
    });
    const [first] = members;
    if (!first) return;
    const { basis: fitted = [], cache } = this.fitted.get(first.name) ?? {};
    const basis = [...fitted, ...first.spec.rotations];
    using stats = await gatherRoundingStats(first.name, inputs, basis, method, this.job, residual);
    const globalScale = sharedGlobalScale(
      members.map(({ weights, spec }) => globalScaleOf(weights, spec.format, basis)),
    );
    const x = inputs[0]?.quantized;

    for (const { name, module, spec, weights } of members) {
      const input = inputRounding(spec, basis, inputs, stats.range, weights.shape.columns);
      using fisher = await this.job.fisher?.(name);
      if (inputs.length === 0) journal.note(name, 'no token of the calibration text reached it');
      const job: RoundingJob = {
        name,
        weights,
        spec,
        known: stats,
        inputTransform: { basis, input, cache: name === first.name ? cache : undefined },
        fisher,
        globalScale,
        isQueryOrKey: module.makesScores,
        journal,
        inspect(task, result) {
          if (x && input) drawNoise(task, x, weights, result);
          if (isSpecimen(task)) drawResult(task, weights, x, spec, result);
        },
      };
      this.adopt(name, quantizeTensor(job, method));
    }
  }

  /** What was quantized or changed. It is the caller's to free. */
  finish(): Map<string, Finished> & Disposable {
    const finished = owning(new Map<string, Finished>());
    for (const [name, value] of this.parameters) {
      const result = this.results.get(name);
      const values = this.rounded.get(name);
      const isChanged = this.changed.has(name);
      if (result && values) {
        const unrounded = isChanged && this.job.method.tuning?.tune ? value.share() : undefined;
        finished.set(name, { result: result.share(), error: measureDifference(values, value), unrounded });
      } else if (isChanged) finished.set(name, { result: value.share() });
    }
    return finished;
  }
}

/** An input that was never seen has no range, so it keeps a neutral one. */
function inputRounding(
  { input, split }: QuantSpec,
  own: Basis,
  inputs: readonly ActivationPair[],
  range: number[],
  width: number,
): InputRounding | undefined {
  if (!input) return undefined;
  const { format, isStatic, bands } = input;
  if (bands) return { format, bands };
  if (!isStatic || format.block.columns === Infinity)
    return fixInput(format, isStatic, inputs.length > 0 ? range : [-1, 1]);
  const basis = [...own, ...reorderingOf(split)];
  return scoped(() =>
    fixBlockScales(
      format,
      inputs.length > 0 ? inputs.map(({ quantized }) => quantized) : [ones({ rows: 1, columns: width })],
      basis,
    ),
  );
}
