/** A layer, or the head, while it is being quantized: the weights in hand as they were, and as they are by now. */

import { measureError, type WeightError } from '../../analysis/error';
import { type Basis, type Fitted, fromBasis, inputsToBasis } from '../../formats/basis';
import type { Format } from '../../formats/format';
import type { InputRounding, InputTransform, QuantizedWeight } from '../../formats/quantized';
import { reorderingOf } from '../../formats/split';
import type { Architecture, Site } from '../../model/architecture';
import { Decoder, type Hooks } from '../../model/forward';
import { type Linear, type Module, type Norm, parameterNames } from '../../model/modules';
import { readSlot, withSlot } from '../../model/state';
import type { Network, Sequence } from '../../model/stream';

import { indices } from '../../tensor/algebra';
import { allRows, held } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import type { Spill } from '../../tensor/spill';
import type { Tensor } from '../../tensor/tensor';
import { activationHooks, fixBlockScales, fixInput, type OnlineOps, onlineOpsOf } from '../activations';
import { quantizeInBands } from '../bands';
import type { RoundingJob } from '../driver';
import { isSpecimen } from '../journal';
import type { QuantSpec } from '../pipeline';
import type { Job } from '../savepoints';
import { fitSharedScale } from '../scales/global';
import type { Method } from '../stages';
import { foldAtSite, foldShift } from '../transforms/folding';
import { drawNoise } from './basis-pictures';
import { drawResult } from './pictures';
import {
  type ActivationPair,
  gatherRoundingStats,
  outputErrors,
  type ResidualContext,
} from './rounding-stats';
import type { SharedWork } from './shared-work';
import { readerWork, type SiteWork } from './work';

export interface Calibration extends Job {
  method: Method;
  /** By parameter. Any other is left in floats. */
  specs: ReadonlyMap<string, QuantSpec>;
  kv?: Format;
  /** Whether to fix the scales of `kv`. */
  fixesCache?: boolean;
  /** For streams that may not fit in memory. */
  spill?: Spill;
  sequences: readonly Sequence[];
  /** For a method that needs it. The result is the caller's to free. */
  fisher?: (parameter: string) => Promise<Tensor | undefined>;
  /** Likewise, the slices of the Fisher information of its outputs. Experts and the head have none. */
  outputFisher?: (parameter: string) => Promise<Tensor[]>;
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

interface SiteOptions {
  method?: Method;
  work?: SiteWork;
  residual?: ResidualContext;
  /** If not, the results are never decoded whole. */
  isRunAgain?: boolean;
}

export class LayerQuantizer implements Disposable {
  readonly architecture: Architecture;
  /** Both decoders compute the same until a weight is quantized, whatever is folded. */
  readonly original: Decoder;
  readonly quantized: Decoder;
  readonly hooks: Hooks;
  readonly results = owning(new Map<string, QuantizedWeight>());
  /** What calibration has fitted for each weight's input, and has not folded. */
  readonly fitted = new Map<string, InputTransform>();
  /** Before rounding. */
  private readonly unrounded = owning(new Map<string, Tensor>());
  private readonly current = new Map<string, Tensor>();
  private readonly rounded = owning(new Map<string, Tensor>());
  private readonly onlineOps = new Map<string, OnlineOps>();
  private readonly changed = new Set<string>();

  /** It `follows` if another member of its set goes before it. */
  constructor(
    private readonly network: Network,
    readonly job: Calibration,
    readonly follows = false,
  ) {
    this.architecture = network.architecture;
    this.hooks = activationHooks((weight) => this.onlineOps.get(weight), job.kv);
    this.original = new Decoder(this.architecture, this.unrounded);
    this.quantized = new Decoder(this.architecture, this.current, this.hooks);
  }

  /** Those in hand, before rounding. */
  get parameters(): ReadonlyMap<string, Tensor> {
    return this.unrounded;
  }

  [Symbol.dispose](): void {
    for (const owner of [this.unrounded, this.rounded, this.results]) owner[Symbol.dispose]();
  }

  async load(modules: readonly Module[], shared: SharedWork): Promise<void> {
    for (const name of modules.flatMap(parameterNames).filter((own) => this.network.has(own))) {
      const value = shared.recall<Tensor>(name) ?? shared.keep(name, await this.network.load(name));
      for (const parameters of [this.unrounded, this.current]) parameters.set(name, value);
    }
  }

  /** `inputs` are the mixer's, and change in place with their norm. */
  fold(site: Site, step: Fitted, inputs: ActivationPair[]): void {
    const changed = scoped(() => foldAtSite(site, this.parameters, step));
    if (step.kind !== 'scaling') for (const name of changed.keys()) this.job.journal.entries.turned.add(name);
    this.change(site, changed, inputs, (x) => inputsToBasis(x, [step]));
  }

  /** Likewise, for a row that is added to what `norm` gives the site. */
  shift(site: Site, norm: Norm, shift: Tensor, inputs: ActivationPair[]): void {
    const changed = scoped(() => foldShift(site, norm, this.parameters, shift));
    this.change(site, changed, inputs, (x) => x.add(shift));
  }

  private change(
    site: Site,
    changed: Map<string, Tensor>,
    inputs: ActivationPair[],
    move: (x: Tensor) => Tensor,
  ): void {
    for (const [name, value] of changed) {
      this.unrounded.get(name)?.[Symbol.dispose]();
      for (const parameters of [this.unrounded, this.current]) parameters.set(name, value);
      this.changed.add(name);
    }
    // A slot that follows the stream stays as it is.
    const stream = { start: 0, width: site.width };
    const moved = (x: Tensor): Tensor => scoped(() => withSlot(x, stream, move(readSlot(x, stream))));
    for (const pair of site.kind === 'stream' ? inputs : []) {
      using before = owning({ ...pair });
      Object.assign(
        pair,
        stowed(this.job, {
          quantized: moved(before.quantized),
          original: before.original && moved(before.original),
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
    { method = this.job.method, residual, isRunAgain = true, ...options }: SiteOptions,
  ): Promise<void> {
    const { specs, journal, sequences, advance, signal } = this.job;
    const { work = readerWork(readers, { method, sequences }, this.follows) } = options;
    const members = readers.flatMap((module) => {
      const spec = specs.get(module.weight);
      return spec ? { name: module.weight, module, spec, weights: this.original.weight(module) } : [];
    });
    const [first] = members;
    if (!first) return;
    const { basis: fitted = [], cache } = this.fitted.get(first.name) ?? {};
    const basis = [...fitted, ...first.spec.rotations];
    // Each member of a set has its own Hessian. A target that is solved under another's inputs can ruin a model.
    using stats = await gatherRoundingStats(
      {
        readers: new Map(members.map(({ name, weights }) => [name, weights])),
        inputs,
        basis,
        residual,
      },
      method,
      (share) => advance?.(share * work.gathering, first.module.name),
      signal,
    );

    const globalScale = await fitSharedScale(
      () => members.map(({ weights, spec: { format } }) => ({ weights, format, basis })),
      method.scales,
    );
    const x = inputs[0]?.quantized;

    for (const { name, module, spec, weights } of members) {
      const input = inputRounding(spec, basis, inputs, stats.range);
      using fisher = await this.job.fisher?.(name);
      using slices = owning((await this.job.outputFisher?.(name)) ?? []);

      const job: RoundingJob = {
        name,
        weights,
        spec,
        known: { ...stats, errorsOf: (rows, values) => outputErrors(stats, name, rows, values) },
        inputTransform: { basis, input, cache: name === first.name ? cache : undefined },
        fisher,
        outputFisher: slices.length > 0 ? { slices, rows: indices(weights.shape.rows) } : undefined,
        globalScale,
        isQueryOrKey: module.makesScores,
        journal,
        inspect(task, band, result) {
          if (x && input) drawNoise(task, x, band, result);
          if (isSpecimen(task)) drawResult(task, band, x, spec, result);
        },
      };
      const announce = (count: number): void => advance?.(count * work.rounding, module.name);
      const result = await quantizeInBands(job, method, announce, signal);
      if (isRunAgain) this.adopt(name, result);
      else this.results.set(name, result);
    }
  }

  /** Lets these modules go, and gives those of their parameters that were quantized or changed. It is the caller's to free. */
  async finish(modules: readonly Module[]): Promise<Map<string, Finished> & Disposable> {
    const names = modules.flatMap(parameterNames);
    const errors = new Map<string, WeightError>();
    for (const name of names) {
      const result = this.results.get(name);
      const value = this.unrounded.get(name);
      const rounded = this.rounded.get(name);
      if (result && value)
        errors.set(
          name,
          await measureError(rounded ? held(rounded) : result.values(), held(value), this.job.signal),
        );
    }
    const finished = owning(new Map<string, Finished>());
    for (const name of names) {
      using taken = owning({
        value: this.unrounded.get(name),
        rounded: this.rounded.get(name),
        result: this.results.get(name),
      });
      for (const map of [this.unrounded, this.current, this.rounded, this.results]) map.delete(name);
      const { value, result } = taken;
      const changed = this.changed.has(name) ? value : undefined;
      if (result) {
        const unrounded = this.job.method.tuning?.tune && changed?.share();
        finished.set(name, { result: result.share(), error: errors.get(name), unrounded });
      } else if (changed) finished.set(name, { result: changed.share() });
    }
    return finished;
  }
}

function inputRounding(
  { input, split }: QuantSpec,
  own: Basis,
  inputs: readonly ActivationPair[],
  range: number[],
): InputRounding | undefined {
  if (!input) return undefined;
  const { format, isStatic, bands } = input;
  if (bands) return { format, bands };
  if (!isStatic || format.block.columns === Infinity) return fixInput(format, isStatic, range);
  const basis = [...own, ...reorderingOf(split)];
  return scoped(() =>
    fixBlockScales(
      format,
      inputs.map(({ quantized }) => quantized),
      basis,
    ),
  );
}
