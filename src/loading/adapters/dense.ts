/** The weights of a base as plain floats, which is what a merge reads and gives. */

import type { DenseWeight, PackedWeight } from '../../checkpoint/checkpoint';
import { decodeBytes, type Dtype, encodeBytes } from '../../checkpoint/containers/dtypes';
import type { QuantizedWeight } from '../../formats/quantized';
import { badInput } from '../../protocol/errors';
import { mapMatrix, type Matrix } from '../../tensor/matrix';
import { holdsFloats, type Model, type ModelWeight } from '../model';

const WIDE: Dtype[] = ['F64', 'F32', 'F16', 'BF16'];

/** A weight keeps its dtype, as in PEFT. One that was quantized gets the model's. */
export function mergedDtype({ config }: Model, weight: ModelWeight): Dtype {
  if (weight.kind === 'dense' && WIDE.includes(weight.dtype)) return weight.dtype;
  const named = config?.dtype ?? config?.torch_dtype;
  return named === 'bfloat16' ? 'BF16' : named === 'float16' ? 'F16' : 'F32';
}

/** The same weight with other values. They are rounded, so that every job sees what a merged folder would hold. */
export function withValues(weight: ModelWeight, values: Matrix, dtype: Dtype): ModelWeight & DenseWeight {
  const { name, dimensions, shape, entries, alias, module, role, place, members, stack, whyKept } = weight;
  const rounded =
    dtype === 'F16' || dtype === 'BF16'
      ? mapMatrix(values, (band) => decodeBytes(encodeBytes(band, dtype), dtype, band.shape))
      : values;
  const described = { alias, module, role, place, members, stack, whyKept };
  return { kind: 'dense', name, dimensions, shape, entries, ...described, dtype, values: rounded };
}

export function valuesOf(weight: ModelWeight): Matrix {
  if (weight.undecodable) throw badInput(weight.undecodable.reason);
  if (!holdsFloats(weight))
    throw badInput(
      `${weight.name} in ${weight.entries[0]?.file} holds no floats. Merge into the original model.`,
    );
  return weight.kind === 'dense' ? weight.values : (weight.values ?? decoded(weight));
}

/** Most layouts load a weight's codes whole. Those of the last one are kept until its last row is read. */
let loaded: { weight: PackedWeight; codes: QuantizedWeight } | undefined;
let turn: Promise<unknown> = Promise.resolve();

function release(): void {
  loaded?.codes[Symbol.dispose]();
  loaded = undefined;
}

function decoded(weight: PackedWeight): Matrix {
  const read: Matrix['read'] = async (rows) => {
    if (loaded?.weight !== weight) release();
    loaded ??= { weight, codes: await weight.load() };
    const band = await loaded.codes.values().read(rows);
    if (rows.end === weight.shape.rows) release();
    return band;
  };
  return {
    shape: weight.shape,
    read(rows) {
      const band = turn.then(() => read(rows));
      turn = band.catch(() => undefined);
      return band;
    },
  };
}
