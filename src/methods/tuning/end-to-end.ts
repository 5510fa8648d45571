/** Training a whole quantized model towards its original. */

import { QuantizedWeight } from '../../formats/quantized';
import { layerModules } from '../../model/architecture';
import { loadLayer, type Network } from '../../model/stream';
import * as f from '../../tensor/differentiable';
import { owning, scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { activationHooks, onlineOpsOf } from '../activations';
import type { Calibration } from '../calibration/quantizer';
import type { Results } from '../stages';
import { descend, type TrainConfig, type Variables } from './descent';
import { type Learner, Learning } from './learners';
import { adamW } from './optimizers';
import { type Objective, prepareBatches, type Student, throughModel } from './student';

export interface ModelTrainConfig extends Pick<TrainConfig, 'title' | 'steps' | 'rate' | 'schedule'> {
  batch: number;
  objective: Objective;
  /** Whether the gains of the layers' norms learn too. */
  gains?: boolean;
}

/** The embedding and the head stay as they were rounded. */
export async function tuneModel(
  original: Network,
  results: Results,
  learner: Learner,
  { batch, objective, gains, ...config }: ModelTrainConfig,
  job: Calibration,
): Promise<void> {
  const { architecture } = original;
  const learning = new Learning(results, learner, job.method);
  const norms = new Map(
    architecture.layers
      .flatMap(layerModules)
      .flatMap((module) => (gains && module.kind === 'norm' ? [[module.weight, module] as const] : [])),
  );
  /** A gain learns a relative change, so that one rate suits gains of any size. */
  const tunedGains = (parameters: ReadonlyMap<string, Tensor>, variables: Variables): [string, Tensor][] =>
    [...parameters].flatMap(([name, gain]) => {
      const norm = norms.get(name);
      const change = variables.get(name);
      return norm && change ? [[name, f.add(gain, f.multiply(gain.add(norm.gainOffset), change))]] : [];
    });
  const running = new Map(
    [...results].flatMap(([name, result]) =>
      result instanceof QuantizedWeight ? [[name, onlineOpsOf(result)]] : [],
    ),
  );
  const student: Student = {
    architecture,
    hooks: activationHooks((name) => running.get(name), job.kv),
    derive: (parameters, variables) =>
      new Map([...learning.derive(parameters, variables), ...tunedGains(parameters, variables)]),
  };

  using start = owning(new Map<string, Tensor>());
  for (const layer of architecture.layers) {
    using segment = await loadLayer(original, layer);
    for (const [name, value] of scoped(() => learning.start(segment.parameters))) start.set(name, value);
    for (const [name, { shape }] of segment.parameters)
      if (norms.has(name)) start.set(name, Tensor.zeros(shape));
  }
  using batches = await prepareBatches(original, { ...config, batch }, job);
  const lossAndGradients: TrainConfig['lossAndGradients'] = (variables, step, gradients) =>
    throughModel({ student, variables, gradients }, original, ...batches.at(step), objective, job);
  using learned = await descend(
    start,
    { ...config, lossAndGradients, work: batches.work, unit: objective.unit, optimizer: adamW() },
    job,
  );

  for (const layer of architecture.layers) {
    using segment = await loadLayer(original, layer);
    for (const [name, result] of scoped(() => [
      ...learning.finalize(segment.parameters, learned),
      ...tunedGains(segment.parameters, learned),
    ])) {
      results.get(name)?.[Symbol.dispose]();
      results.set(name, result);
    }
  }
}
