/** The one pipeline. A method is a choice of stages, not a code path. */

import type { Format } from '../formats/format';
import { QuantizedWeight, type Scales } from '../formats/quantized';
import { whole } from '../protocol/geometry';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';

export interface Method {
  name: string;
  description: string;
  fitScales: (weights: Tensor, format: Format, globalScale?: number) => Scales;
  round: (weights: Tensor, format: Format, scales: Scales) => Tensor;
}

export function quantizeWeight(
  weights: Tensor,
  format: Format,
  method: Method,
  globalScale?: number,
): QuantizedWeight {
  return scoped(() => {
    const scales = method.fitScales(weights, format, globalScale);
    const codes = method.round(weights, format, scales);
    return new QuantizedWeight(weights.shape, [{ region: whole(weights.shape), format, codes, ...scales }]);
  });
}
