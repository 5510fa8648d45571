/** A model whose parameters follow from the variables that are trained, and the way back to those, a layer at a time. */

import { gradientPrecision } from '../../analysis/backpropagation';
import { type Architecture, embeddingModules } from '../../model/architecture';
import { Decoder, type Hooks } from '../../model/forward';
import {
  costs,
  finalStates,
  loadLayer,
  loadSegment,
  type Network,
  type RunControl,
  type Sequence,
  type States,
} from '../../model/stream';
import { pause } from '../../tensor/matrix';
import { withPrecision } from '../../tensor/precision';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { differentiate, differentiateAll } from '../../tensor/tape';
import type { Tensor } from '../../tensor/tensor';
import type { Calibration } from '../calibration/quantizer';
import { addGradients, batchAt, type Variables } from './descent';

export interface Student {
  architecture: Architecture;
  hooks?: Hooks;
  /** The parameters of a segment that it changes, from those that it was given. It runs on the tape, within a scope. */
  derive: (parameters: ReadonlyMap<string, Tensor>, variables: Variables) => ReadonlyMap<string, Tensor>;
}

/** A student as it is at one step, with the sums that its gradients go to. */
export interface TrainState {
  student: Student;
  variables: Variables;
  gradients: Sums;
}

type Parameters = ReadonlyMap<string, Tensor>;
type Forward = (decoder: Decoder, x: Tensor, index: number) => Tensor;

/** A pass forwards, and one back with its recomputation. */
export const PASSES_PER_STEP = 4.5;

const decoderOf = ({ architecture, hooks }: Student, parameters: Parameters, derived: Parameters): Decoder =>
  new Decoder(architecture, new Map([...parameters, ...derived]), hooks);

const running = <Result>({ architecture }: Student, work: () => Result): Result =>
  withPrecision(gradientPrecision(architecture), () => scoped(work));

function forwards(
  { student, variables }: TrainState,
  parameters: Parameters,
  inputs: readonly Tensor[],
  step: Forward,
): States {
  return owning(
    scoped(() => {
      const decoder = decoderOf(student, parameters, student.derive(parameters, variables));
      return inputs.map((x, index) => running(student, () => step(decoder, x, index)));
    }),
  );
}

/** `seed` gives the gradient at each output. The result has that at each input that the step reads. */
export function backwards(
  { student, variables, gradients }: TrainState,
  parameters: Parameters,
  inputs: readonly Tensor[],
  step: Forward,
  seed: (output: Tensor, index: number) => Tensor,
): States {
  using below = new Sums<number>();
  let derived: Parameters = new Map();
  const byWeights = (weights: Tensor[], moves: (weight: Tensor) => boolean): (Tensor | undefined)[] => {
    using sums = new Sums<Tensor>();
    const [decoder, moving] = [decoderOf(student, parameters, derived), weights.filter(moves)];
    inputs.forEach((x, index) =>
      running(student, () => {
        const [byInput, ...others] = differentiate(
          [x, ...moving],
          () => step(decoder, x, index),
          (output) => seed(output, index),
        );
        if (byInput) below.add(index, byInput);
        moving.forEach((weight, place) => others[place] && sums.add(weight, others[place]));
      }),
    );
    return weights.map((weight) => sums.get(weight)?.share());
  };
  const derive = (): Tensor[] => [...(derived = student.derive(parameters, variables)).values()];
  scoped(() =>
    addGradients(gradients, variables, differentiateAll([...variables.values()], derive, byWeights)),
  );
  return owning(below.keys().flatMap((index) => below.take(index) ?? []));
}

/** From the last states of the student and of the original to a loss, and its gradients at the former. */
export interface Objective {
  unit: string;
  judge(
    state: TrainState,
    network: Network,
    finals: readonly Tensor[],
    goals: readonly Tensor[],
  ): Promise<{ loss: number; gradients: States }>;
}

/** Gives the loss. `network` has the parameters that the student derives its own from. */
export async function throughModel(
  state: TrainState,
  network: Network,
  batch: readonly Sequence[],
  goals: readonly Tensor[],
  objective: Objective,
  { signal }: RunControl,
): Promise<number> {
  const { layers } = network.architecture;
  const lookUp: Forward = (decoder, _, index) => decoder.embed(batch[index] ?? new Uint32Array());
  using states = owning<States[]>([]);
  using table = await loadSegment(network, embeddingModules(network.architecture));
  states.push(forwards(state, table.parameters, goals, lookUp));
  for (const layer of layers) {
    await pause(signal);
    using segment = await loadLayer(network, layer);
    states.push(
      forwards(state, segment.parameters, states.at(-1) ?? [], (decoder, x) => decoder.layer(layer, x)),
    );
  }
  using finals = states.pop() ?? owning([]);
  const { loss, gradients } = await objective.judge(state, network, finals, goals);
  using flowing = gradients;
  for (const layer of layers.toReversed()) {
    await pause(signal);
    using segment = await loadLayer(network, layer);
    using above = owning(flowing.splice(0));
    using inputs = states.pop() ?? owning([]);
    flowing.push(
      ...backwards(
        state,
        segment.parameters,
        inputs,
        (decoder, x) => decoder.layer(layer, x),
        (y, index) => above[index] ?? y,
      ),
    );
  }
  backwards(state, table.parameters, goals, lookUp, (y, index) => flowing[index] ?? y)[Symbol.dispose]();
  return loss;
}

/** The original's last states, for each step of training, and the work of a step. */
export async function prepareBatches(
  original: Network,
  { steps, batch }: { steps: number; batch: number },
  { sequences, signal, advance }: Calibration,
): Promise<{ work: number; at: (step: number) => [Sequence[], Tensor[]] } & Disposable> {
  const used = sequences.slice(0, steps * batch);
  const goals = await finalStates(original, used, { signal, advance });
  return {
    work: PASSES_PER_STEP * batch * (sequences[0]?.length ?? 0) * costs(original.architecture).layers,
    at(step) {
      const chosen = batchAt(step, batch, used.length);
      return [chosen.flatMap((index) => used[index] ?? []), chosen.flatMap((index) => goals[index] ?? [])];
    },
    [Symbol.dispose]: () => goals[Symbol.dispose](),
  };
}
