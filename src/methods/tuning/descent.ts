/** The one loop that trains anything: it draws its loss as it goes, and goes on where it was stopped. */

import { badInput, isCancellation } from '../../protocol/errors';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import type { Tensor } from '../../tensor/tensor';
import { type Job, restore, save } from '../savepoints';
import type { Optimizer, Schedule } from './optimizers';

export type Variables = ReadonlyMap<string, Tensor>;

export interface TrainConfig {
  title: string;
  /** What the loss is. */
  unit: string;
  steps: number;
  /** At its peak. */
  rate: number;
  schedule: Schedule;
  optimizer: Optimizer;
  /** Gives the loss at a step, and adds its gradients to the sums. A variable that gets none stays. */
  lossAndGradients: (variables: Variables, step: number, gradients: Sums) => Promise<number> | number;
  /** The work of a step. */
  work: number;
  /** Whether the result is the variables that had the least loss, or the last. */
  keepsBest?: boolean;
  /** Of several runs that share a curve. */
  round?: number;
}

interface State {
  config: string;
  step: number;
  variables: Map<string, Tensor>;
  memories: Map<string, { moves: number; tensors: Tensor[] }>;
  best?: { loss: number; variables: Map<string, Tensor> };
}

const SAVE_EVERY_MS = 60_000;
const MOST_POINTS = 1000;

const shared = (variables: Variables): Map<string, Tensor> =>
  new Map(Array.from(variables, ([name, value]) => [name, value.share()]));

/** `start` stays the caller's, and the result is its to free. */
export async function descend(
  start: Variables,
  config: TrainConfig,
  job: Job,
): Promise<Map<string, Tensor> & Disposable> {
  const { title, unit, steps, work, round = 0 } = config;
  const id = `${title} ${round}`;
  const resumed = await restore<State>(job, 'descent', (saved) => saved.config === id);
  using state: State & Disposable = owning(
    resumed ?? { config: id, step: 0, variables: shared(start), memories: new Map() },
  );
  job.skip?.(state.step * work);
  let [savedAt, message] = [performance.now(), `${title}, step ${state.step + 1}`];
  try {
    while (state.step < steps) {
      await pause(job.signal);
      job.advance?.(work, message);
      using gradients = new Sums();
      const loss = await config.lossAndGradients(state.variables, state.step, gradients);
      if (!Number.isFinite(loss))
        throw badInput(`${title} diverged at step ${state.step + 1}. Lower the learning rate.`);
      move(state, config, loss, gradients);

      message = `${title}, step ${state.step + 1}, loss ${loss.toPrecision(3)}`;
      const frame = {
        title,
        x: { label: config.round === undefined ? 'Step' : 'Step, layer after layer' },
        y: { label: unit, log: true },
      };
      const isDrawn = state.step % Math.ceil(steps / MOST_POINTS) === 0;
      const curve =
        isDrawn &&
        job.journal.plot(frame, { name: 'Loss', style: 'line', x: [round * steps + state.step], y: [loss] });
      if (curve) job.show?.(curve);
      if (performance.now() - savedAt < SAVE_EVERY_MS) continue;
      await save(job, 'descent', state);
      savedAt = performance.now();
    }
  } catch (error) {
    if (isCancellation(error)) await save(job, 'descent', state);
    throw error;
  }
  return owning(shared(state.best?.variables ?? state.variables));
}

function move(
  state: State,
  { optimizer, rate, schedule, steps, keepsBest }: TrainConfig,
  loss: number,
  gradients: Sums,
): void {
  if (keepsBest && loss < (state.best?.loss ?? Infinity)) {
    owning([state.best])[Symbol.dispose]();
    state.best = { loss, variables: shared(state.variables) };
  }
  for (const [name, gradient] of gradients.drain()) {
    using value = state.variables.get(name);
    const { moves = 0, tensors = [] } = state.memories.get(name) ?? {};
    using memory = owning([...tensors]);
    if (!value) throw new Error(`${name} is not a variable.`);
    const moved = scoped(() =>
      optimizer({ name, value, gradient, memory, rate: rate * schedule(state.step, steps), step: moves + 1 }),
    );
    state.variables.set(name, moved.value);
    state.memories.set(name, { moves: moves + 1, tensors: moved.memory ?? [] });
  }
  state.step++;
}

/** The sequences of a step, taken in turn. */
export const batchAt = (step: number, batch: number, sequences: number): number[] =>
  Array.from({ length: batch }, (_, index) => (step * batch + index) % sequences);

/** Adds what `differentiate` gave for all the variables. */
export function addGradients(
  sums: Sums,
  variables: Variables,
  gradients: readonly (Tensor | undefined)[],
): void {
  [...variables.keys()].forEach((name, index) => gradients[index] && sums.add(name, gradients[index]));
}
