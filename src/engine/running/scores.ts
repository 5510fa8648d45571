import { type Metric, scoreMatrix } from '../../analysis/metrics';
import type { Matrix } from '../../tensor/matrix';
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
