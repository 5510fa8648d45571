import { blockOf } from '../../formats/catalogue';
import { float, unsignedInteger } from '../../formats/elements';
import type { Format } from '../../formats/format';
import { matrixShape } from '../../protocol/geometry';
import { Tensor } from '../../tensor/tensor';
import type { PackedWeight } from '../checkpoint';
import { type Entry, specify } from '../containers/entry';
import { isJsonObject } from '../files';
import { eachEnding, expectEntries, type LayoutReader, simpleWeight, type Store, unreadable } from './layout';
import { formatOver, readScales } from './scales';
import { rowPacking, wordsFor } from './words';

export const mlxReader: LayoutReader = {
  name: 'mlx',
  recognizes: ({ quantization }) =>
    !!quantization && !quantization.quant_method && 'group_size' in quantization && 'bits' in quantization,
  findWeights: (store) =>
    eachEnding(store, /\.scales$/, (module, scales) => findWeight(store, module, scales)),
};

function findWeight(store: Store, module: string, scales: Entry): PackedWeight {
  const own = store.quantization?.[module];
  const { bits, group_size: size, mode = 'affine' } = isJsonObject(own) ? own : (store.quantization ?? {});
  if (typeof bits !== 'number' || ![2, 3, 4, 5, 6, 8].includes(bits))
    throw unreadable(store, module, 'has a number of bits that MLX does not write');
  const plain = formatOver(
    store,
    scales,
    mode === 'affine' ? unsignedInteger(bits) : bits === 4 ? float(2, 1) : float(4, 3),
    blockOf(Number(size)),
  );
  const format: Format =
    mode === 'affine'
      ? { ...plain, offset: plain.scale }
      : mode === 'nvfp4'
        ? { ...plain, scale: 'e4m3' }
        : plain;

  const [name, leading] = [`${module}.weight`, scales.dimensions.slice(0, -1)];
  const dimensions = [...leading, (scales.dimensions.at(-1) ?? 0) * format.block.columns];
  const shape = matrixShape(dimensions);
  const biases = format.offset ? [specify(`${module}.biases`, scales.dtype, scales.dimensions)] : [];
  const entries = [
    ...expectEntries(
      store,
      [specify(name, 'U32', [...leading, wordsFor(shape.columns, bits)]), ...biases],
      'config.json',
    ),
    scales,
  ];
  return simpleWeight(store, { name, shape, dimensions, format, entries }, (stored) => ({
    codes: Tensor.unpack(stored.get(name), rowPacking(shape.columns, bits), shape),
    scales: readScales(stored.get(scales.name), format, shape),
    offsets: format.offset && readScales(stored.get(`${module}.biases`), format, shape),
  }));
}
