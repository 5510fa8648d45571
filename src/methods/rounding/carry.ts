/** GPTQ's compensation between runs of columns, whatever rounds each run. */

import type { Span } from '../../protocol/geometry';
import { inverseCholesky, matmul } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import type { Task } from '../stages';

/**
 * `round` gets a run's weights as the earlier runs left them, and its share of the Hessian's factor.
 * It gives a result, and the values that it rounded to. Without a factor, there are no results.
 * Call it within a scope.
 */
export function inTurn<Run, Result>(
  task: Task,
  damping: number,
  runs: readonly Run[],
  columnsOf: (run: Run) => Span,
  round: (run: Run, target: Tensor, factor: Tensor) => [Result, Tensor],
): Result[] | undefined {
  const { weights, hessian } = task;
  const found = hessian?.factorize(task, damping, false);
  const inverse = found && hessian && inverseCholesky(hessian.matrix, found.ridge);
  if (!found || !inverse) return undefined;
  const errors = Tensor.zeros(weights.shape);
  return runs.map((run) =>
    scoped(() => {
      const span = columnsOf(run);
      const [own, factor] = [weights.sliceColumns(span), found.factor.sliceColumns(span)];
      const target = own.add(matmul(matmul(errors, factor), inverse.sliceRows(span).sliceColumns(span)));
      const [result, values] = round(run, target, factor.sliceRows(span));
      errors.paste(own.subtract(values), { row: 0, column: span.start });
      return result;
    }),
  );
}
