import { type Metric, scoreMatrix } from '../../analysis/metrics';
import { type Matrix, readAll } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { inputOf, type PassResult } from '../cache/passes';

export type ScoreMatrix = Matrix & Disposable;

/** A weight's scores by a metric, or nothing if the pass never saw the weight at work. */
export async function openScores(
  metric: Metric,
  pass: PassResult,
  name: string,
  weights: Matrix,
  quantized: Matrix,
): Promise<ScoreMatrix | undefined> {
  const { byChannel, study } = metric;
  if (!byChannel) {
    const studied = pass.cache.matrix(name);
    // An allocator's score may be one row for all.
    const row = studied && studied.shape.rows < weights.shape.rows && (await readAll(studied));
    if (row)
      return {
        ...scoreMatrix(metric, weights, quantized, row),
        [Symbol.dispose]: () => row[Symbol.dispose](),
      };
    return (
      studied && { ...scoreMatrix(metric, weights, quantized, studied), [Symbol.dispose]: () => undefined }
    );
  }
  using input = await pass.cache.load(
    `${inputOf(pass, name)?.id} ${study === 'hessian' ? 'hessian' : 'channels'}`,
  );
  const row = input && scoped(() => byChannel(input, name));
  return (
    row && { ...scoreMatrix(metric, weights, quantized, row), [Symbol.dispose]: () => row[Symbol.dispose]() }
  );
}
