/** The one loop that trains a quantized model towards its original, a block at a time on the way back. */

import { QuantizedWeight } from '../../formats/quantized';
import {
  costs,
  countTokens,
  eachInTurn,
  embed,
  finalStates,
  loadLayer,
  nameLayer,
  type Network,
  type Pace,
  runLayers,
  type Sequence,
} from '../../model/stream';
import { readAll } from '../../tensor/matrix';
import { owning } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { differentiate } from '../../tensor/tape';
import type { Tensor } from '../../tensor/tensor';
import type { Calibration } from '../calibration/block';
import type { Results } from '../stages';

/** What is trained. */
export interface Learner {
  network: Network;
  isTrained(parameter: string): boolean;
  /** `value` is what the network ran with. */
  update(parameter: string, value: Tensor, gradient: Tensor, rate: number): void;
}

/** From the last states of the student and of the original to a loss, and its gradient at the former. */
export interface Objective {
  name: string;
  judge(states: Tensor, goal: Tensor): { loss: number; gradient: Tensor };
}

export interface Course {
  title: string;
  steps: number;
  batch: number;
  /** At its peak. It rises over the first `warmUp` of the steps, and falls as half a cosine. */
  rate: number;
  warmUp: number;
}

/** A pass forwards, and one back with its recomputation. */
export const PASSES_PER_STEP = 4.5;

export async function descend(
  original: Network,
  learner: Learner,
  objective: Objective,
  course: Course,
  { sequences, journal, signal, advance }: Calibration,
): Promise<void> {
  const { title, steps, batch, rate, warmUp } = course;
  const used = sequences.slice(0, steps * batch);
  using goals = await finalStates(original, used, { signal, advance });
  for (let step = 0; step < steps; step++) {
    const lessons = Array.from({ length: batch }, (_, index) => (step * batch + index) % used.length);
    const ids = lessons.flatMap((lesson) => used[lesson] ?? []);
    advance?.(
      PASSES_PER_STEP * countTokens(ids) * costs(original.architecture).layers,
      `${title}, step ${step + 1}`,
    );
    const share = (Math.min(1, (step + 1) / (warmUp * steps)) * (1 + Math.cos((Math.PI * step) / steps))) / 2;
    const judge = (states: Tensor, index: number): ReturnType<Objective['judge']> =>
      objective.judge(states, goals[lessons[index] ?? 0] ?? states);
    const loss = await learn(learner, ids, judge, rate * share, { signal });
    journal.plot(
      { title, x: { label: 'Step' }, y: { label: objective.name, log: true } },
      { name: 'Loss', style: 'line', x: [step + 1], y: [loss] },
    );
  }
}

/** One step. Gives its mean loss. */
async function learn(
  learner: Learner,
  batch: Sequence[],
  judge: (states: Tensor, index: number) => ReturnType<Objective['judge']>,
  rate: number,
  pace: Pace,
): Promise<number> {
  const { network } = learner;
  using inputs = new Sums();
  using embedded = await embed(network, batch, pace);
  using finals = await runLayers(network, embedded, {
    ...pace,
    afterLayer: ({ prefix }, states) => states.forEach((x, index) => inputs.add(prefix + index, x)),
  });
  let total = 0;
  using flowing = await eachInTurn(finals, pace, (states, index) => {
    const { loss, gradient } = judge(states, index);
    total += loss;
    return gradient;
  });
  for (const layer of network.architecture.layers.toReversed()) {
    using stage = await loadLayer(network, layer);
    using above = owning(flowing.splice(0));
    using sums = new Sums();
    const trained = [...stage.parameters].filter(([name]) => learner.isTrained(name));
    const below = await eachInTurn(above, pace, (gradient, index) => {
      using x = inputs.take(layer.prefix + index);
      const variables = x ? [x, ...trained.map(([, value]) => value)] : [];
      const [byInput, ...byParameter] = x
        ? differentiate(
            variables,
            () => stage.decoder().layer(layer, x),
            () => gradient,
          )
        : [];
      if (!byInput) throw new Error(`No gradient reached the input of ${nameLayer(layer)}.`);
      trained.forEach(([name], place) => byParameter[place] && sums.add(name, byParameter[place]));
      return byInput;
    });
    flowing.push(...below);
    for (const [name, value] of trained) {
      const gradient = sums.get(name);
      if (gradient) learner.update(name, value, gradient, rate);
    }
  }
  return total / batch.length;
}

/** The model as the results have it. */
export function networkOfResults(original: Network, results: Results): Network {
  return {
    ...original,
    load(name) {
      const result = results.get(name);
      return result instanceof QuantizedWeight
        ? readAll(result.values())
        : result
          ? Promise.resolve(result.share())
          : original.load(name);
    },
  };
}

/** A weight that is split into bands is left as it is. */
export const isWhole = ({ parts, basis }: QuantizedWeight): boolean =>
  parts.length === 1 && basis.every(({ kind }) => kind !== 'permutation');
