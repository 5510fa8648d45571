/** The number types that scales are stored in, and how an ideal scale is rounded to each. */

import { scoped } from '../tensor/scope';
import { type Grid, Tensor } from '../tensor/tensor';
import { e8m0, type Element, float } from './elements';
import { boundaryAt } from './grids';

export interface ScaleType {
  bits: number;
  /** Scales are kept from zero, which runtimes divide by. */
  smallest: number;
  /** Absent for F32, which needs no rounding. */
  element?: () => Element;
  native?: { type: 'F16' | 'BF16'; largest: number };
}

export type ScaleName = 'f32' | 'f16' | 'bf16' | 'e4m3' | 'e8m0';

export const SCALE_TYPES: Record<ScaleName, ScaleType> = {
  f32: { bits: 32, smallest: 2 ** -126 },
  f16: { bits: 16, smallest: 2 ** -24, element: () => float(5, 10), native: { type: 'F16', largest: 65504 } },
  bf16: {
    bits: 16,
    smallest: 2 ** -126,
    element: () => float(8, 7),
    native: { type: 'BF16', largest: 2 ** 128 - 2 ** 120 },
  },
  e4m3: { bits: 8, smallest: 2 ** -9, element: () => float(4, 3) },
  e8m0: { bits: 8, smallest: 2 ** -127, element: e8m0 },
};

/**
 * Writers of MX formats disagree on when a block takes the next power of two. Each rule gives the
 * mantissa of the block's maximum at which it does, from the mantissa of the largest element.
 */
export const MX_RULES = {
  /** The OCP specification, and ggml: never. The largest weights may clip. */
  ocp: () => ({ mantissa: 2, inclusive: true }),
  /** compressed-tensors: from half way between the largest element and the next power of two. */
  midpoint: (largest: number) => ({ mantissa: (largest + 2) / 2, inclusive: true }),
  /** MLX and Model Optimizer: as soon as anything would clip. */
  ceil: (largest: number) => ({ mantissa: largest, inclusive: false }),
  /** MR-GPTQ: as the specification, and then every scale times 4/3, so that nothing clips. */
  thirds: () => ({ mantissa: 2, inclusive: true }),
};

/** The global scale of the rule `thirds`. */
export const THIRDS_DIVISOR = 3 / 4;

export type MxRule = keyof typeof MX_RULES;

/** The storable scales that take each block's `reach` to about `target`. */
export function roundScales(reach: Tensor, target: number, name: ScaleName, rule: MxRule): Tensor {
  return scoped(() => {
    if (name === 'e8m0') return reach.encode(powerOfTwoGrid(target, rule)).decode(e8m0().values);
    return toScaleType(reach.divide(target).atLeast(SCALE_TYPES[name].smallest), name);
  });
}

/** The nearest values that the type can store. */
export function toScaleType(ideal: Tensor, name: ScaleName): Tensor {
  const { native, element: elementOf } = SCALE_TYPES[name];
  // The processor's own conversion gives the same, and needs no table of 65,536 values.
  if (native && ideal.device === 'cpu')
    return scoped(() =>
      Tensor.fromBytes(
        ideal.min(native.largest).max(-native.largest).toBytes(native.type),
        native.type,
        ideal.shape,
        'cpu',
      ),
    );
  const element = elementOf?.();
  return element ? scoped(() => ideal.encode(element.grid).decode(element.values)) : ideal.share();
}

/** From a block's reach straight to its E8M0 code, with no division to blur the boundaries. */
function powerOfTwoGrid(target: number, rule: MxRule): Grid {
  const exponent = Math.floor(Math.log2(target));
  const { mantissa, inclusive } = MX_RULES[rule](target / 2 ** exponent);
  const codes = Uint16Array.from({ length: 255 }, (_, code) => code);
  const boundaries = Int32Array.from(codes.subarray(0, -1), (code) =>
    boundaryAt(mantissa * 2 ** (code - 127 + exponent), inclusive),
  );
  return { boundaries, codes };
}
