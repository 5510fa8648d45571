/** One stage of a model while it is being quantized: its weights as they were, and as they are by now. */

import { measureDifference, type WeightError } from '../../analysis/error';
import { toBasis } from '../../formats/basis';
import type { Format } from '../../formats/format';
import type { InputRounding, Intake, QuantizedWeight } from '../../formats/quantized';
import { reorderingOf } from '../../formats/split';
import type { Architecture } from '../../model/architecture';
import { Decoder } from '../../model/forward';
import type { Pace, Sequence, Stage } from '../../model/stream';
import { ones } from '../../tensor/algebra';
import { readAll } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { fixBlockScales, fixInput, runningHooks } from '../activations';
import type { Journal } from '../journal';
import { type Destiny, globalScaleOf, quantizeWeight } from '../pipeline';
import type { Method, Task } from '../stages';
import { gatherEvidence, type Junction, type Pair } from './evidence';
import { drawRotation, drawScales } from './pictures';

export interface Calibration extends Pace {
  method: Method;
  /** By parameter. Any other is left in floats. */
  destinies: ReadonlyMap<string, Destiny>;
  kv?: Format;
  sequences: readonly Sequence[];
  journal: Journal;
  /** For a method that needs it. The result is the caller's to free. */
  fisher?: (parameter: string) => Promise<Tensor | undefined>;
  /** Gets each weight that is quantized, and each other parameter that has changed. The result is its to free. */
  deliver: (parameter: string, result: QuantizedWeight | Tensor, error?: WeightError) => Promise<void> | void;
}

export class Block implements Disposable {
  /** Both decoders compute the same until a weight is quantized, whatever is folded. */
  readonly original: Decoder;
  readonly quantized: Decoder;
  private readonly current: Map<string, Tensor>;
  private readonly rounded = owning<Tensor[]>([]);
  private readonly intakes = new Map<string, Intake>();
  private readonly changed = new Set<string>();

  constructor(
    readonly architecture: Architecture,
    private readonly stage: Stage,
    readonly job: Calibration,
  ) {
    this.current = new Map(stage.parameters);
    this.original = new Decoder(architecture, stage.parameters);
    this.quantized = new Decoder(
      architecture,
      this.current,
      runningHooks((weight) => this.intakes.get(weight), job.kv),
    );
  }

  /** Before rounding. */
  get parameters(): ReadonlyMap<string, Tensor> {
    return this.stage.parameters;
  }

  [Symbol.dispose](): void {
    for (const owner of [this.stage, this.rounded]) owner[Symbol.dispose]();
  }

  /** Takes over a parameter's new value. */
  replace(name: string, value: Tensor): void {
    this.stage.parameters.get(name)?.[Symbol.dispose]();
    for (const parameters of [this.stage.parameters, this.current]) parameters.set(name, value);
    this.changed.add(name);
  }

  /** Quantizes weights that read the same inputs. `queriesAndKeys` names those among them that make attention scores. */
  async quantize(
    names: string[],
    inputs: readonly Pair[],
    {
      method = this.job.method,
      junction,
      queriesAndKeys = [],
    }: { method?: Method; junction?: Junction; queriesAndKeys?: string[] } = {},
  ): Promise<void> {
    const { destinies, journal, deliver } = this.job;
    const members = names.flatMap((name) => {
      const [destiny, weights] = [destinies.get(name), this.parameters.get(name)];
      return destiny && weights ? { name, destiny, weights } : [];
    });
    const [{ name: first = '', destiny: shared = undefined } = {}] = members;
    if (!shared) return;
    using evidence = await gatherEvidence(first, inputs, shared.rotations, method, this.job, junction);
    const { importance, hessian, moments, heldOut, range } = evidence;
    const globalScale = Math.min(
      ...members.map(({ weights, destiny }) => globalScaleOf(weights, destiny) ?? Infinity),
    );

    for (const { name, destiny, weights } of members) {
      const { format, rotations, split } = destiny;
      const intake = {
        basis: rotations,
        input: inputRounding(destiny, inputs, range, weights.shape.columns),
      };
      using fisher = await this.job.fisher?.(name);
      if (inputs.length === 0) journal.note(name, 'no token of the calibration text reached it');
      const result = scoped(() => {
        const task: Task = {
          name,
          weights: toBasis(weights, rotations),
          format,
          importance,
          hessian,
          fisher,
          journal,
          globalScale: Number.isFinite(globalScale) ? globalScale : undefined,
          isQueryOrKey: queriesAndKeys.includes(name),
        };
        return quantizeWeight(
          { ...task, weights: (moments && method.target?.correct(task, moments, heldOut)) ?? task.weights },
          method,
          intake,
          split,
        );
      });
      const values = await readAll(result.values());
      this.rounded.push(values);
      this.current.set(name, values);
      this.intakes.set(name, result.intake);
      this.changed.delete(name);
      if (journal.specimen?.name === name)
        scoped(
          () => (
            drawRotation(journal, name, weights, inputs[0]?.quantized, { format, rotations }),
            drawScales(journal, name, result)
          ),
        );
      await deliver(name, result, measureDifference(values, weights));
    }
  }

  /** Delivers what was changed and not quantized. */
  async finish(): Promise<void> {
    for (const [name, value] of this.parameters)
      if (this.changed.has(name)) await this.job.deliver(name, value.share());
  }
}

/** An input that was never seen has no range, so it keeps a neutral one. */
function inputRounding(
  { input, rotations, split }: Destiny,
  inputs: readonly Pair[],
  range: number[],
  width: number,
): InputRounding | undefined {
  if (!input) return undefined;
  const { format, isStatic } = input;
  if (!isStatic || format.block.columns === Infinity)
    return fixInput(format, isStatic, inputs.length > 0 ? range : [-1, 1]);
  const basis = [...rotations, ...reorderingOf(split)];
  return scoped(() =>
    fixBlockScales(
      format,
      inputs.length > 0 ? inputs.map(({ quantized }) => quantized) : [ones({ rows: 1, columns: width })],
      basis,
    ),
  );
}
