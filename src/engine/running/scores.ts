import { type Metric, scoreMatrix } from '../../analysis/metrics';
import { type Matrix, readAll } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { type Findings, inputOf } from './studies';

export type Scores = Matrix & Disposable;

/** A weight's scores by a metric, or nothing if the study never saw the weight at work. */
export async function openScores(
  metric: Metric,
  findings: Findings,
  name: string,
  weights: Matrix,
  quantized: Matrix,
): Promise<Scores | undefined> {
  const { byChannel, study } = metric;
  if (!byChannel) {
    const studied = findings.shelf.matrix(name);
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
  using input = await findings.shelf.load(
    `${inputOf(findings, name)?.id} ${study === 'hessian' ? 'hessian' : 'channels'}`,
  );
  const row = input && scoped(() => byChannel(input, name));
  return (
    row && { ...scoreMatrix(metric, weights, quantized, row), [Symbol.dispose]: () => row[Symbol.dispose]() }
  );
}
