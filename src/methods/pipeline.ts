/**
 * The one pipeline. A method is a choice of stages, not a code path: transform, correct the target,
 * fit scales, round, tune. This file takes one weight through it; `calibration/walk.ts` takes a model.
 */

import { type Rotation, toBasis } from '../formats/basis';
import { type Format, hasGlobalScale } from '../formats/format';
import { type Intake, QuantizedWeight } from '../formats/quantized';
import { whole } from '../protocol/geometry';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';
import { fitAndRound } from './rounding/nearest';
import { fitGlobalScale } from './scales/moments';
import { usual } from './scales/search';
import type { Method, Task } from './stages';

/** What a weight is to become. */
export interface Destiny {
  format: Format;
  rotations: readonly Rotation[];
  input?: { format: Format; isStatic: boolean };
}

/** For whatever calibration does not reach. */
export const PLAIN: Method = { transforms: [], scales: usual.make({}), rounding: { round: fitAndRound } };

export const rotationsFor = ({ transforms }: Method, width: number, format: Format): Rotation[] =>
  transforms.flatMap(({ rotate }) => rotate?.(width, format) ?? []);

export function quantizeWeight(
  task: Task,
  { scales, rounding }: Method = PLAIN,
  intake?: Intake,
): QuantizedWeight {
  const {
    weights: { shape },
    format,
  } = task;
  return scoped(
    () =>
      new QuantizedWeight(
        shape,
        [{ region: whole(shape), format, ...rounding.round(task, scales.fit) }],
        intake,
      ),
  );
}

/** Runtimes fuse q, k and v into one matrix with one global scale, and gate and up likewise. This is a member's wish; the least wins. */
export function globalScaleOf(weights: Tensor, { format, rotations }: Destiny): number | undefined {
  return hasGlobalScale(format)
    ? scoped(() => fitGlobalScale(toBasis(weights, rotations), format))
    : undefined;
}
