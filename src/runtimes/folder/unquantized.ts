/** Writing a weight as plain numbers. */

import { type Json, openValues } from '../../checkpoint/checkpoint';
import { type Dtype, encodeBytes } from '../../checkpoint/containers/dtypes';
import { SPARE_BYTES, spareBuffer, withBytes } from '../../checkpoint/containers/entry';
import type { Appender } from '../../checkpoint/containers/writer';
import { folderName, type ModelWeight } from '../../loading/model';
import { badInput } from '../../protocol/errors';
import { bands, held, type Matrix, pause, readAll } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';

/** From here on, a value rounds to infinity in F16. */
const F16_OVERFLOW = 65520;

/** The dimensions that the architecture expects on disk. */
export const storedDimensions = ({ dimensions, role }: ModelWeight): number[] =>
  role?.transposed ? dimensions.toReversed() : dimensions;

/** A weight that already has the dtype is copied byte for byte. */
export async function writeUnquantized(
  weight: ModelWeight,
  dtype: Dtype,
  file: Appender,
  signal: AbortSignal,
): Promise<void> {
  const [entry] = weight.entries;
  if (entry && weight.kind === 'dense' && weight.isVerbatim && weight.dtype === dtype) {
    for (let start = 0; start < entry.bytes; start += SPARE_BYTES) {
      await pause(signal);
      await withBytes(entry, { start, end: Math.min(start + SPARE_BYTES, entry.bytes) }, (bytes) =>
        file.append(folderName(weight), bytes),
      );
    }
    return;
  }
  using opened = await openValues(weight);
  await writeMatrix(weight, opened.values, dtype, file, signal);
}

/** Writes values of a weight's shape under its name, turned as the architecture stores it. */
export async function writeMatrix(
  weight: ModelWeight,
  values: Matrix,
  dtype: Dtype,
  file: Appender,
  signal: AbortSignal,
): Promise<void> {
  using whole = weight.role?.transposed ? await readAll(values) : undefined;
  using flipped = whole?.transpose();
  for await (const { band } of bands(flipped ? held(flipped) : values, { signal })) {
    if (dtype === 'F16') refuseOverflow(weight, band);
    file.append(folderName(weight), encodeBytes(band, dtype, spareBuffer()));
  }
}

export function refuseOverflow({ name, entries }: ModelWeight, band: Tensor): void {
  const peak = Math.abs(scoped(() => band.finiteOr(0).reduce('extreme')));
  if (peak >= F16_OVERFLOW)
    throw badInput(`${name} in ${entries[0]?.file} reaches ${peak}, which F16 cannot hold. Use bf16 or f32.`);
}

/** Without what any tool has said about quantization. */
export const unquantizedConfig = (config: Json): Json => ({
  ...config,
  quantization_config: undefined,
  quantization: undefined,
  compression_config: undefined,
});
