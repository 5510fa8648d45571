/** A codebook for each input channel, by exact k-means. From "Channel-Wise Mixed-Precision Quantization for Large Language Models". */

import type { Scales } from '../../formats/quantized';
import { toScaleType } from '../../formats/scales';
import { ones } from '../../tensor/algebra';
import { clusterRows } from '../../tensor/fitting';
import { scoped } from '../../tensor/scope';
import { ELEMENT, Tensor } from '../../tensor/tensor';
import type { Task } from '../stages';

export function clusterColumns({ weights, format, mask }: Task): Scales & { codes: Tensor } {
  return scoped(() => {
    const count = format.element.levels.length;
    const tables = toScaleType(
      clusterRows(weights.transpose(), (mask ?? ones(weights.shape)).transpose(), count),
      'f16',
    );
    const centres = tables.transpose();
    const centre = (code: number): Tensor => centres.sliceRows({ start: code, end: code + 1 });
    // A weight's code is the number of midpoints below it.
    let codes = Tensor.zeros(weights.shape);
    for (let code = 1; code < count; code++) {
      using sofar = codes;
      codes = scoped(() =>
        sofar.add(
          weights
            .min(
              centre(code - 1)
                .add(centre(code))
                .divide(2),
            )
            .equals(weights)
            .equals(0),
        ),
      );
    }
    return { scales: ones(ELEMENT), tables, codes: codes.encode(format.element.grid) };
  });
}
