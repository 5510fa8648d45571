/** Reads MLX's layout, under the names that its files have. `loading/mlx-views.ts` maps those to transformers'. */

import { blockOf } from '../../../formats/catalogue';
import { float, unsignedInteger } from '../../../formats/elements';
import type { Format } from '../../../formats/format';
import { QuantizedWeight } from '../../../formats/quantized';
import { matrixShape, type Shape, whole } from '../../../protocol/geometry';
import { scoped } from '../../../tensor/scope';
import { Tensor } from '../../../tensor/tensor';
import type { PackedWeight } from '../../checkpoint';
import { type Entry, readEntries, type StoredBytes } from '../../containers/entry';
import { isJsonObject } from '../../files';
import { readStoredRows, streamed } from '../../row-views';
import {
  type Decoded,
  eachEnding,
  expectEntries,
  type LayoutReader,
  simpleWeight,
  type Store,
  unreadable,
} from '../layout';
import { formatOver, readScales } from '../scales';
import { rowPacking } from '../words';
import { AFFINE_BITS, FLOAT_MODES, mlxEntries } from './modes';

export const mlxReader: LayoutReader = {
  name: 'mlx',
  recognizes: ({ quantization }) =>
    !!quantization && !quantization.quant_method && 'group_size' in quantization && 'bits' in quantization,
  findWeights: (store) =>
    eachEnding(store, /\.scales$/, (module, scales) => findWeight(store, module, scales)),
};

function formatOf(store: Store, module: string, scales: Entry): Format {
  const own = store.quantization?.[module];
  const { bits, group_size: size, mode = 'affine' } = isJsonObject(own) ? own : (store.quantization ?? {});
  if (typeof bits !== 'number' || !AFFINE_BITS.includes(bits))
    throw unreadable(store, module, 'has a number of bits that MLX does not write');
  if (mode === 'affine') {
    const plain = formatOver(store, scales, unsignedInteger(bits), blockOf(Number(size)));
    return { ...plain, offset: plain.scale };
  }
  const known = FLOAT_MODES.find((floats) => floats.mode === mode);
  if (!known) throw unreadable(store, module, 'has a mode that MLX does not write');
  const plain = formatOver(store, scales, bits === 4 ? float(2, 1) : float(4, 3), blockOf(Number(size)));
  return known.scale === 'e4m3' ? { ...plain, scale: 'e4m3', global: 'no' } : plain;
}

function findWeight(store: Store, module: string, scales: Entry): PackedWeight {
  const format = formatOf(store, module, scales);
  const name = `${module}.weight`;
  const dimensions = [
    ...scales.dimensions.slice(0, -1),
    (scales.dimensions.at(-1) ?? 0) * format.block.columns,
  ];
  const shape = matrixShape(dimensions);
  const entries = expectEntries(store, mlxEntries(module, dimensions, format), 'config.json');

  const decode = (stored: StoredBytes, band: Shape): Decoded => ({
    codes: Tensor.unpack(stored.get(name), rowPacking(band.columns, format.element.bits), band),
    scales: readScales(stored.get(scales.name), format, band),
    offsets: format.offset && readScales(stored.get(`${module}.biases`), format, band),
  });
  const weight = simpleWeight(store, { name, shape, dimensions, format, entries }, (stored) =>
    decode(stored, shape),
  );
  if (store.entries.has(`${module}.global_scale`)) {
    const reason = `${store.path}: ${name} has a global scale for each expert, which Quantlens does not decode. Use the original model.`;
    return { ...weight, undecodable: { format: 'nvfp4', reason } };
  }

  return streamed(weight, 1, async (rows) => {
    const stored = await readEntries(entries, (entry) => readStoredRows(entry, shape.rows, rows));
    const band = { rows: rows.length, columns: shape.columns };
    return scoped(
      () => new QuantizedWeight(band, [{ region: whole(band), format, ...decode(stored, band) }]),
    );
  });
}
