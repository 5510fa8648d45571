/** The clipping of "AWQ: Activation-aware Weight Quantization for On-Device LLM Compression and Acceleration". */

import { matmul } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { declare, type ScaleFitter } from '../stages';
import { fitByMoments } from './moments';
import { searchScales, spaced } from './search';
import { leastLoss, liesInRows } from './trials';

const SHARES = Array.from({ length: 10 }, (_, step) => 1 - 0.05 * step);

/** e H eᵀ for each block's own inputs: the squared error of its share of the output. */
function blockLosses(error: Tensor, hessian: Tensor, block: number): Tensor {
  const { rows, columns } = error.shape;
  const width = Math.min(block, columns);
  const losses = Tensor.zeros({ rows, columns: columns / width });
  for (let start = 0; start < columns; start += width) {
    scoped(() => {
      const own = error.sliceColumns({ start, end: start + width });
      const pulled = matmul(own, hessian.slice({ row: start, column: start, rows: width, columns: width }));
      losses.paste(pulled.multiply(own).pool({ rows: 1, columns: width }, 'sum'), {
        row: 0,
        column: start / width,
      });
    });
  }
  return losses;
}

/** Nested scales are not chosen one block at a time. */
const ignores: ScaleFitter['ignores'] = ({ format: { nested, block } }) => [
  (!!nested || block.rows > 1) && { reason: 'it clips plain blocks along a row, so these get scales=search' },
];

export const clip = declare(
  'clip',
  "AWQ's clipping: each block's range is cut to where its share of the output errs least.",
  {},
  (): ScaleFitter => ({
    needs: 'hessian',
    cost: { tokens: 1500 },
    ignores,
    fit: (task) =>
      scoped(() => {
        const { weights, format, hessian, isQueryOrKey } = task;
        if (format.nested || !hessian || !liesInRows(format, weights)) return searchScales(task);
        const plain = fitByMoments(weights, format, task.globalScale);
        // A score is a product of two outputs, which the error of one says little about.
        if (isQueryOrKey) return plain;
        const peaks = weights.pool(format.block, 'extreme').abs();
        const clipped = (share: number): Tensor =>
          weights.min(peaks.multiply(share), format).max(peaks.multiply(-share), format);
        const candidates = SHARES.map((share) =>
          scoped(() => fitByMoments(clipped(share), format, plain.globalScale)),
        );
        return leastLoss(weights, format, candidates, (error) =>
          blockLosses(error, hessian.matrix, format.block.columns),
        );
      }),
  }),
);

/** From "MixLLM: Mixed-Precision LLM Quantization with Algorithm-System Co-Design". */
export const narrow = declare(
  'narrow',
  "MixLLM's clipping: both ends of each block's range drawn in by up to a fifth, judged as clip does.",
  {},
  (): ScaleFitter => ({
    needs: 'hessian',
    cost: { tokens: 3000 },
    ignores,
    fit: (task) =>
      scoped(() => {
        const { weights, format, hessian } = task;
        if (format.nested || !hessian || !liesInRows(format, weights)) return searchScales(task);
        const { globalScale } = fitByMoments(weights, format, task.globalScale);
        const candidates = spaced(1, 0.8, 11).map((share) =>
          scoped(() => fitByMoments(weights.multiply(share), format, globalScale)),
        );
        return leastLoss(weights, format, candidates, (error) =>
          blockLosses(error, hessian.matrix, format.block.columns),
        );
      }),
  }),
);
