/** What a method that compensates errors will leave of each column's, so that scores predict its KL and not plain rounding's. */

import { COMPENSATION_ORDERS } from '../../analysis/compensation';
import type { Format } from '../../formats/format';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { type Method, outputSequencesOf } from '../stages';

// The pass sees GPTQ alone, on a little text. These carry that over to a whole job, and were fitted on GPT-2 at 3 bits.
const LEFT_ON_ENDLESS_TEXT = 0.9;
const LEFT_BY_ROW_TURNS = 0.85;
/** With so few tokens, overfitting doubles the KL. */
const TOKENS_THAT_DOUBLE = 3000;
/** Plain rounding itself does nearly twice the damage that a diagonal Fisher predicts. */
const MOST_LEFT = 2;

/** Nothing, if it compensates no errors. */
export function leftByMethod(method: Method): number | undefined {
  if (method.rounding.needs !== 'hessian') return undefined;
  const byRows = outputSequencesOf(method) > 0 ? LEFT_BY_ROW_TURNS : 1;
  return LEFT_ON_ENDLESS_TEXT * byRows * (method.target?.leaves ?? 1);
}

/**
 * From the pass's shares to the job's, both [orders, channels]. Of a table's Fisher, the share `lookedUp` comes from
 * reading it by rows, and nothing makes up for that.
 */
export function leftByJob(
  ofPass: Tensor,
  job: { ofMethod: number; tokens: number; lookedUp: number },
): Tensor {
  const { ofMethod, tokens, lookedUp } = job;
  const factor = ofMethod * (1 + TOKENS_THAT_DOUBLE / tokens);
  return scoped(() =>
    ofPass
      .multiply(factor)
      .min(MOST_LEFT)
      .multiply(1 - lookedUp)
      .add(lookedUp),
  );
}

/** The row for the order in which this format's columns are rounded. */
export function leftIn(left: Tensor, { lattice }: Format): Tensor {
  const row = Object.keys(COMPENSATION_ORDERS).indexOf(lattice ? 'lattice' : 'columns');
  return left.sliceRows({ start: row, end: row + 1 });
}
