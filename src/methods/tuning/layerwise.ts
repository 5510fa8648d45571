/** Training one layer to give the original's outputs from the quantized model's inputs. */

import type { QuantizedWeight } from '../../formats/quantized';
import { type Layer, layerModules } from '../../model/architecture';
import { costOf } from '../../model/stream';
import { area } from '../../protocol/geometry';
import { allRows } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { largestPlaces, overwrite } from '../../tensor/sparse';
import type { Tensor } from '../../tensor/tensor';
import type { LayerQuantizer } from '../calibration/quantizer';
import { batchAt, descend, type TrainConfig } from './descent';
import { type Learner, Learning } from './learners';
import { backwards } from './student';

export interface LayerTrainConfig extends Pick<
  TrainConfig,
  'title' | 'steps' | 'rate' | 'schedule' | 'optimizer' | 'keepsBest'
> {
  batch: number;
  /** The share of each sequence's errors, the largest, that do not count. */
  dropped?: number;
}

/** Forwards, and back to the inputs and to the weights. */
export const PASSES_PER_LAYER_STEP = 3.5;

export function withoutLargest(error: Tensor, share: number): Tensor {
  const count = Math.floor(share * area(error.shape));
  return count > 0
    ? overwrite(error, { places: largestPlaces(error, count), values: new Float32Array(count) })
    : error;
}

export async function tuneLayer(
  quantizer: LayerQuantizer,
  layer: Layer,
  inputs: readonly Tensor[],
  goals: readonly Tensor[],
  learner: Learner,
  { batch, dropped = 0, ...config }: LayerTrainConfig,
): Promise<void> {
  const { architecture, parameters, results, hooks, job } = quantizer;
  const learning = new Learning(results, learner, job.method);
  const student = { architecture, hooks, derive: learning.derive };
  const lossAndGradients: TrainConfig['lossAndGradients'] = (variables, step, gradients) => {
    const chosen = batchAt(step, batch, inputs.length);
    let [squares, count] = [0, 0];
    const seed = (output: Tensor, index: number): Tensor => {
      const error = withoutLargest(output.subtract(goals[chosen[index] ?? 0] ?? 0), dropped);
      [squares, count] = [squares + error.reduce('norm') ** 2, count + area(error.shape)];
      return error;
    };
    const own = chosen.flatMap((index) => inputs[index] ?? []);
    backwards(
      { student, variables, gradients },
      parameters,
      own,
      (decoder, x) => decoder.layer(layer, x),
      seed,
    )[Symbol.dispose]();
    return squares / count;
  };
  const work = PASSES_PER_LAYER_STEP * batch * (inputs[0]?.shape.rows ?? 0) * costOf(layerModules(layer));

  using start = owning(scoped(() => learning.start(parameters)));
  using learned = await descend(
    start,
    { ...config, lossAndGradients, work, unit: 'Mean squared error of each layer', round: job.journal.depth },
    job,
  );
  for (const [name, result] of scoped(() => learning.finalize(parameters, learned))) {
    job.journal.map(
      'Share of the codes that tuning changed',
      name,
      scoped(() => changedShare(results.get(name) ?? result, result)),
    );
    quantizer.adopt(name, result);
  }
}

function changedShare(before: QuantizedWeight, after: QuantizedWeight): number {
  const levelsOf = (weight: QuantizedWeight): Tensor =>
    weight.draw(allRows(weight.shape), ({ codes, part }) => codes.decode(part.format.element.values));
  return 1 - levelsOf(before).equals(levelsOf(after)).reduce('sum') / area(after.shape);
}
