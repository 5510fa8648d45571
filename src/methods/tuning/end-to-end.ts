/** Training a whole quantized model towards its original. */

import { QuantizedWeight } from '../../formats/quantized';
import { layerModules, weightOf } from '../../model/stages';
import { loadLayer, type Network } from '../../model/stream';
import * as f from '../../tensor/differentiable';
import { owning, scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { runningHooks, runningOf } from '../activations';
import type { Calibration } from '../calibration/block';
import type { Results } from '../stages';
import { type Course, descend, type Variables } from './descent';
import { type Learner, Learning } from './learners';
import { adamW } from './optimizers';
import { type Objective, prepareLessons, type Student, throughModel } from './student';

export interface ModelCourse extends Pick<Course, 'title' | 'steps' | 'rate' | 'schedule'> {
  batch: number;
  objective: Objective;
  /** Whether the gains of the blocks' norms learn too. */
  gains?: boolean;
}

/** The embedding and the head stay as they were rounded. */
export async function tuneModel(
  original: Network,
  results: Results,
  learner: Learner,
  { batch, objective, gains, ...course }: ModelCourse,
  job: Calibration,
): Promise<void> {
  const { architecture } = original;
  const learning = new Learning(results, learner, job.method);
  const norms = architecture.layers
    .flatMap((layer) => layerModules(architecture, layer))
    .flatMap(({ kind, name }) => (gains && kind === 'norm' ? weightOf(name) : []));
  /** A gain learns a relative change, so that one rate suits gains of any size. */
  const tunedGains = (parameters: ReadonlyMap<string, Tensor>, variables: Variables): [string, Tensor][] =>
    [...parameters].flatMap(([name, gain]) => {
      const change = variables.get(name);
      return change ? [[name, f.add(gain, f.multiply(gain.add(architecture.norm.gainOffset), change))]] : [];
    });
  const running = new Map(
    [...results].flatMap(([name, result]) =>
      result instanceof QuantizedWeight ? [[name, runningOf(result)]] : [],
    ),
  );
  const student: Student = {
    architecture,
    hooks: runningHooks((name) => running.get(name), job.kv),
    derive: (parameters, variables) =>
      new Map([...learning.derive(parameters, variables), ...tunedGains(parameters, variables)]),
  };

  using start = owning(new Map<string, Tensor>());
  for (const layer of architecture.layers) {
    using stage = await loadLayer(original, layer);
    for (const [name, value] of scoped(() => learning.start(stage.parameters))) start.set(name, value);
    for (const [name, { shape }] of stage.parameters)
      if (norms.includes(name)) start.set(name, Tensor.zeros(shape));
  }
  using lessons = await prepareLessons(original, { ...course, batch }, job);
  const slopes: Course['slopes'] = (variables, step, gradients) =>
    throughModel({ student, variables, gradients }, original, ...lessons.at(step), objective, job);
  using learned = await descend(
    start,
    { ...course, slopes, work: lessons.work, unit: objective.unit, optimizer: adamW() },
    job,
  );

  for (const layer of architecture.layers) {
    using stage = await loadLayer(original, layer);
    for (const [name, result] of scoped(() => [
      ...learning.graduate(stage.parameters, learned),
      ...tunedGains(stage.parameters, learned),
    ])) {
      results.get(name)?.[Symbol.dispose]();
      results.set(name, result);
    }
  }
}
