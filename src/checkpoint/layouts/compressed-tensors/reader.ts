import type { Format } from '../../../formats/format';
import { QuantizedWeight } from '../../../formats/quantized';
import { badInput } from '../../../protocol/errors';
import { inBlocks, type Shape, whole } from '../../../protocol/geometry';
import { scoped } from '../../../tensor/scope';
import { Tensor } from '../../../tensor/tensor';
import type { PackedWeight } from '../../checkpoint';
import { DTYPES } from '../../containers/dtypes';
import { type Entry, readEntries, readEntry } from '../../containers/entry';
import { expectEntries, type LayoutReader, type Store } from '../layout';
import { readGlobalScale, readScales } from '../scales';
import { formatOf, type Scheme, schemeOf } from './config';
import { rowPacking, type StorageName, STORAGES, storedEntries, unpackZeros } from './storage';

/** These belong to a quantized layer, though not to its weights. */
const ACTIVATION_SCALES = ['input_scale', 'input_zero_point', 'input_global_scale'];

export const compressedTensorsReader: LayoutReader = {
  name: 'compressed-tensors',
  recognizes: ({ config }) => schemeOf(config) !== undefined,
  findWeights(store) {
    const scheme = schemeOf(store.config);
    const names = [...store.entries.keys()].flatMap(
      (name) => /^(.*weight)_(?:scale|packed)$/.exec(name)?.[1] ?? [],
    );
    return scheme ? [...new Set(names)].map((name) => () => findWeight(store, scheme, name)) : [];
  },
};

async function findWeight(store: Store, scheme: Scheme, name: string): Promise<PackedWeight> {
  const { storage } = scheme;
  const [codes, scales] = [
    store.entries.get(name + STORAGES[storage].suffix),
    store.entries.get(`${name}_scale`),
  ];
  const format = scales && formatOf(scheme, scales);
  if (!codes || !format) {
    throw badInput(
      `${store.path}: ${name} lacks the codes or scales that config.json calls for. Download the model again.`,
    );
  }
  const shape = await shapeOf(store, name, codes, scales, format);
  const own = expectEntries(store, storedEntries(name, shape, format, storage), 'config.json');
  const activations = ACTIVATION_SCALES.flatMap(
    (field) => store.entries.get(name.replace(/weight$/, field)) ?? [],
  );
  return {
    kind: 'packed',
    name,
    shape,
    dimensions: [shape.rows, shape.columns],
    parts: [{ region: whole(shape), format }],
    entries: [...own, ...activations],
    load: () => load(name, shape, format, storage, own),
  };
}

/** Padding can hide the true width. Groups reveal it; failing those, it is stored. */
async function shapeOf(
  store: Store,
  name: string,
  codes: Entry,
  scales: Entry,
  { block, element }: Format,
): Promise<Shape> {
  const [rows = 0, words = 0] = codes.dimensions;
  const stored = store.entries.get(`${name}_shape`);
  if (stored?.bytes !== 16)
    return { rows, columns: Math.floor((words * DTYPES[codes.dtype].bits) / element.bits) };
  if (block.columns < Infinity) return { rows, columns: (scales.dimensions[1] ?? 0) * block.columns };
  return { rows, columns: Number(Buffer.from(await readEntry(stored)).readBigInt64LE(8)) };
}

async function load(
  name: string,
  shape: Shape,
  format: Format,
  storage: StorageName,
  entries: Entry[],
): Promise<QuantizedWeight> {
  const stored = await readEntries(entries);
  const { suffix, dtype } = STORAGES[storage];
  const [codes, zeros] = [stored.get(name + suffix), stored.optional(`${name}_zero_point`)];
  return scoped(() => {
    const part = {
      region: whole(shape),
      format,
      codes:
        dtype === 'I8'
          ? Tensor.fromBytes(codes, dtype, shape).encode(format.element.grid)
          : Tensor.unpack(codes, rowPacking(shape.columns, format.element.bits, dtype), shape),
      scales: readScales(stored.get(`${name}_scale`), format, shape),
      zeros: zeros && unpackZeros(zeros, inBlocks(shape, format.block), format),
      globalScale: readGlobalScale(stored.optional(`${name}_global_scale`)),
    };
    return new QuantizedWeight(shape, [part]);
  });
}
