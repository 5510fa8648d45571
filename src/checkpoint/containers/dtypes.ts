/** The element types of stored tensors, under their safetensors names. */

import { e8m0, type Element, float, floatFnuz } from '../../formats/elements';
import type { ScaleName } from '../../formats/scales';
import type { Shape } from '../../protocol/geometry';
import type { NumberType } from '../../tensor/addon';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';

interface DtypeInfo {
  bits: number;
  isFloat: boolean;
  /** The processor's own type, or the element whose table decodes it. Complex numbers have neither. */
  coding?: NumberType | (() => Element);
}

const floats = (bits: number, coding: DtypeInfo['coding']): DtypeInfo => ({ bits, isFloat: true, coding });
const others = (bits: number, coding?: NumberType): DtypeInfo => ({ bits, isFloat: false, coding });

export const DTYPES = {
  F64: floats(64, 'F64'),
  F32: floats(32, 'F32'),
  F16: floats(16, 'F16'),
  BF16: floats(16, 'BF16'),
  F8_E4M3: floats(8, () => float(4, 3)),
  F8_E5M2: floats(8, () => float(5, 2)),
  F8_E4M3FNUZ: floats(8, () => floatFnuz(4)),
  F8_E5M2FNUZ: floats(8, () => floatFnuz(5)),
  F8_E8M0: floats(8, e8m0),
  F6_E2M3: floats(6, () => float(2, 3)),
  F6_E3M2: floats(6, () => float(3, 2)),
  F4: floats(4, () => float(2, 1)),
  I64: others(64, 'I64'),
  I32: others(32, 'I32'),
  I16: others(16, 'I16'),
  I8: others(8, 'I8'),
  U64: others(64, 'U64'),
  U32: others(32, 'U32'),
  U16: others(16, 'U16'),
  U8: others(8, 'U8'),
  BOOL: others(8, 'U8'),
  C64: others(64),
};

export type Dtype = keyof typeof DTYPES;

export const isDtype = (name: string): name is Dtype => Object.hasOwn(DTYPES, name);

function codingOf(dtype: Dtype): NumberType | Element {
  const { coding } = DTYPES[dtype];
  if (!coding) throw new Error(`${dtype} has no real values.`);
  return typeof coding === 'string' ? coding : coding();
}

export function decodeBytes(bytes: Uint8Array, dtype: Dtype, shape: Shape): Tensor {
  const coding = codingOf(dtype);
  if (typeof coding === 'string') return Tensor.fromBytes(bytes, coding, shape);
  return scoped(() => Tensor.unpack(bytes, { bits: coding.bits }, shape).decode(coding.values));
}

export function encodeBytes(values: Tensor, dtype: Dtype, room?: Uint8Array): Uint8Array {
  const coding = codingOf(dtype);
  if (typeof coding === 'string') return values.toBytes(coding, room);
  return scoped(() => values.encode(coding.grid).pack({ bits: coding.bits }));
}

/** E8M0 is `stored` as U8, since few readers know its own dtype. */
export const SCALE_DTYPES: Record<ScaleName, { stored: Dtype; meant: Dtype }> = {
  f32: { stored: 'F32', meant: 'F32' },
  f16: { stored: 'F16', meant: 'F16' },
  bf16: { stored: 'BF16', meant: 'BF16' },
  e4m3: { stored: 'F8_E4M3', meant: 'F8_E4M3' },
  e8m0: { stored: 'U8', meant: 'F8_E8M0' },
};

export const plainDtype = (format: string): Dtype | undefined =>
  (['F32', 'F16', 'BF16'] as const).find((dtype) => dtype === format.trim().toUpperCase());
