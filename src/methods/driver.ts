/** The one rounding driver. Every weight goes through it, in a calibrated layer or alone, whole or a band at a time. */

import { toBasis } from '../formats/basis';
import type { Format } from '../formats/format';
import type { InputTransform, QuantizedWeight } from '../formats/quantized';
import type { Span } from '../protocol/geometry';
import { allRows } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';
import { PLAIN, quantizeWeight, type QuantSpec } from './pipeline';

import { type Method, needsHessian, type OutputErrors, stagesOf, type Task } from './stages';
import { forRows } from './tasks';

/** What is known of a weight's input, in the basis that the weight is stored in. */
export interface KnownInput extends Pick<Task, 'importance' | 'peaks' | 'hessian' | 'sample'> {
  /** For some of the weight's rows, which it is given in their basis. Call it within a scope. */
  errorsOf?: (rows: Span, weights: Tensor) => OutputErrors | undefined;
}

export interface RoundingJob extends Pick<
  Task,
  'name' | 'fisher' | 'outputFisher' | 'globalScale' | 'isQueryOrKey' | 'journal'
> {
  /** As the model has them, in no basis. */
  weights: Tensor;
  spec: QuantSpec;
  known?: KnownInput;
  /** What calibration has fitted for its input. Without it, the input is as `spec` says. */
  inputTransform?: InputTransform;
  /** Draws on the task and its result, within the driver's scope. */
  inspect?: (task: Task, weights: Tensor, result: QuantizedWeight) => void;
}

/** Changes the basis, corrects the target, and takes the weight, or some of its `rows`, through the rest of the pipeline. */
export function quantizeTensor(
  job: RoundingJob,
  method: Method,
  rows = allRows(job.weights.shape),
): QuantizedWeight {
  const { weights: whole, fisher, spec, known = {}, inputTransform: fitted, inspect, ...rest } = job;
  const { importance, peaks, hessian, sample, errorsOf } = known;
  const inputTransform = fitted ?? {
    basis: spec.rotations,
    input: spec.input && { format: spec.input.format },
  };
  return scoped(() => {
    const weights = whole.sliceRows(rows);
    const task = {
      ...rest,
      fisher: fisher?.sliceRows(rows),
      outputFisher: forRows(job.outputFisher, rows),
      importance,
      peaks,
      hessian,
      sample,
      format: spec.format,
      weights: toBasis(weights, inputTransform.basis ?? []),
    };
    const correct = (): Tensor | undefined => {
      const errors = errorsOf?.(rows, task.weights);
      return errors && method.target?.correct(task, errors);
    };
    const target = scoped(correct) ?? task.weights;
    const result = quantizeWeight({ ...task, weights: target }, method, inputTransform, spec);
    inspect?.(task, weights, result);
    return result;
  });
}

const refuses = (method: Method, format: Format): boolean =>
  stagesOf({ ...method, allocator: undefined }).some(({ refuse }) => refuse?.(format));

/** For a weight that no Hessian is gathered for, such as the embedding or a draft layer. */
export const methodWithoutHessian = (method: Method, format: Format): Method =>
  needsHessian({ ...method, allocator: undefined }) || refuses(method, format) ? PLAIN : method;

/** A head that is the embedding too must stay near its own values, so its target is never corrected. */
export function methodForHead(method: Method, format: Format, isTied: boolean): Method {
  if (refuses(method, format)) return PLAIN;
  return isTied ? { ...PLAIN, rounding: method.rounding } : method;
}
