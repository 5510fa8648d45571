/** The work of a job, in the multiplications of an F32 product. */

import { sum } from 'd3-array';

import { modelWork } from '../analysis/work';
import { countParameters } from '../loading/model';
import { goesSideBySide } from '../methods/calibration/sequential';
import { headWork, layerWork } from '../methods/calibration/work';
import type { Scheme } from '../methods/recipes/scheme';
import { needsFisher, outputSequencesOf, workOfStage } from '../methods/stages';
import type { Architecture } from '../model/architecture';
import { countTokens, type Sequence } from '../model/stream';
import { isQuantizedHead, type TensorPlan } from '../runtimes/writer';

/** Rounding and measuring a weight takes about as long as running this many tokens through it. */
export const ROUNDING_COST = 500;

export interface JobWork {
  /** Fisher and the allocator's scores, which a set makes once. */
  scoring: number;
  /** The pass that measures the inputs, likewise. */
  importance: number;
  /** Sequential calibration: alone, and after another member of a set. */
  calibration: number;
  following: number;
  /** For the weights that calibration does not round. */
  rounding: number;
}

export const totalWork = ({
  scoring,
  importance,
  calibration,
  rounding,
}: Omit<JobWork, 'following'>): number => scoring + importance + calibration + rounding;

export const withoutRunning = (items: readonly TensorPlan[]): JobWork => ({
  scoring: 0,
  importance: 0,
  calibration: 0,
  following: 0,
  rounding: ROUNDING_COST * countParameters(items.map(({ weight }) => weight)),
});

export function workOf(
  { calibration, method }: Scheme,
  architecture: Architecture,
  sequences: readonly Sequence[],
  items: readonly TensorPlan[],
): JobWork {
  const model = modelWork(architecture);

  const fisher = { cost: { backwardSequences: Infinity, passes: 1 } };
  const scoring =
    workOfStage(method.allocator ?? {}, sequences, model) +
    workOfStage({ cost: { backwardSequences: outputSequencesOf(method) } }, sequences, model) +
    (needsFisher(method) ? workOfStage(fisher, sequences, model) : 0);
  if (calibration !== 'sequential') {
    const importance = calibration ? model.forward * countTokens(sequences) : 0;
    return { ...withoutRunning(items), scoring, importance };
  }

  const trainers = [
    method.tuning ?? {},
    ...method.transforms.map(({ cost }) => ({ cost: { sequences: cost?.sequences } })),
  ];
  const training = sum(trainers, (stage) => workOfStage(stage, sequences, model));
  const isHead = (item: TensorPlan): boolean => isQuantizedHead(item, architecture);
  const job = { method, sequences };
  const sequential = (follows: boolean): number =>
    training +
    layerWork(architecture.layers, job, follows) +
    (items.some(isHead) ? headWork(architecture, job, follows) : 0);
  return {
    ...withoutRunning(items.filter((item) => !item.weight.role && !isHead(item))),
    scoring,
    calibration: sequential(false),
    following: sequential(goesSideBySide(method)),
  };
}
