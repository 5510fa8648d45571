/** GPTQ's compensation between runs of columns, whatever rounds each run. */

import type { Span } from '../../protocol/geometry';
import { matmul } from '../../tensor/algebra';
import { invertUpper, upperFactor } from '../../tensor/cholesky';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import type { Damping } from '../calibration/hessian';
import type { Task } from '../stages';

/**
 * `round` gets a run's weights as the earlier runs left them, and its share of the Hessian's factor.
 * It gives a result, and the values that it rounded to. Without a factor, there are no results.
 * Call it within a scope.
 */
export function inTurn<Run, Result>(
  task: Task,
  damping: Damping,
  runs: readonly Run[],
  columnsOf: (run: Run) => Span,
  round: (run: Run, target: Tensor, factor: Tensor) => [Result, Tensor],
): Result[] | undefined {
  const { weights, hessian } = task;
  const found = hessian?.factorize(task, hessian.dampingFor(damping), { reorder: false });
  if (!found) return undefined;
  const upper = upperFactor(found);
  const errors = Tensor.zeros(weights.shape);
  return runs.map((run) =>
    scoped(() => {
      const span = columnsOf(run);
      const own = weights.sliceColumns(span);
      const panel = upper.sliceColumns(span);
      const root = panel.sliceRows(span);
      const target = span.start > 0 ? own.add(matmul(matmul(errors, panel), invertUpper(root))) : own;
      const [result, values] = round(run, target, root);
      errors.paste(own.subtract(values), { row: 0, column: span.start });
      return result;
    }),
  );
}
