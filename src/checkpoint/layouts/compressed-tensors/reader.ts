import type { Format } from '../../../formats/format';
import { inBlocks, product, type Shape } from '../../../protocol/geometry';
import { Tensor } from '../../../tensor/tensor';
import type { PackedWeight } from '../../checkpoint';
import { DTYPES } from '../../containers/dtypes';
import { type Entry, type EntrySpec, readEntry, specify } from '../../containers/entry';
import {
  eachEnding,
  entryNamed,
  expectEntries,
  type LayoutReader,
  simpleWeight,
  type Store,
  unreadable,
} from '../layout';
import { formatOver, readNumber, readScales } from '../scales';
import { regroup, transposeWords } from '../words';
import { cacheEntriesOf, cacheFormatIn, readCacheScales } from './cache';
import {
  blockIn,
  type QuantizationConfig,
  elementOf,
  groupOf,
  inputOf,
  parseConfig,
  rotationsOf,
} from './config';
import { paddedWordsFor, type StorageName, STORAGES, storedEntries, unpackWords } from './storage';

export const compressedTensorsReader: LayoutReader = {
  name: 'compressed-tensors',
  recognizes: ({ quantization }) => !!parseConfig(quantization),
  findWeights(store) {
    const config = parseConfig(store.quantization);
    const isFirst = (name: string): boolean =>
      !name.endsWith('_packed') || !store.entries.has(name.replace(/packed$/, 'scale'));
    const entries = new Map([...store.entries].filter(([name]) => isFirst(name)));
    return config
      ? eachEnding({ ...store, entries }, /\.weight_(scale|packed)$/, (module) =>
          findWeight(store, config, module),
        )
      : [];
  },
  traits(store) {
    const config = parseConfig(store.quantization);
    const kv = config && cacheFormatIn(store, config);
    const message = `${store.path} also quantizes its keys and values, in a way that its evaluation here leaves out. --kv adds a format for them.`;
    return { kv, problems: config?.kv_cache_scheme && !kv ? [{ severity: 'warning', message }] : [] };
  },
};

async function findWeight(store: Store, config: QuantizationConfig, module: string): Promise<PackedWeight> {
  const [name, group] = [`${module}.weight`, groupOf(config, module)];
  if (!group) throw unreadable(store, name, 'has scales, and no group of config.json names it');
  const [element, scales] = [elementOf(group.weights), entryNamed(store, `${name}_scale`)];
  const format = formatOver(store, scales, element, blockIn(group.weights));
  const codes = store.entries.get(`${name}_packed`) ?? entryNamed(store, name);
  const storage = storageOf(format, codes);
  const shape = await shapeOf(store, name, codes, scales, format);
  const grid = inBlocks(shape, format.block);

  const optional = (field: string): Entry | undefined => store.entries.get(`${module}.${field}`);
  const [groups, zeros] = [
    optional('weight_g_idx'),
    element.family === 'unsigned' ? optional('weight_zero_point') : undefined,
  ];
  const specs = storedEntries(name, shape, format, storage).map((spec) =>
    asStored(spec, store.entries.get(spec.name), shape, format),
  );
  const own = expectEntries(
    store,
    [...specs, ...(groups ? [specify(groups.name, 'I32', [shape.columns])] : [])],
    'config.json',
  );
  const rotations = rotationsOf(config, module, shape.columns);
  if (rotations.some(([, { size }]) => shape.columns % size !== 0 || !Number.isInteger(Math.log2(size))))
    throw unreadable(store, name, 'has a rotation that does not fit its width');
  const [inputScale, inputZero, inputGlobal] = ['input_scale', 'input_zero_point', 'input_global_scale'].map(
    optional,
  );
  const cached = config.kv_cache_scheme ? cacheEntriesOf(store, module) : undefined;
  const extras = [
    ...(cached ?? []),
    inputScale,
    inputZero,
    inputGlobal,
    optional('weight_zero_point'),
    ...rotations.map(([matrix]) => store.entries.get(matrix)),
  ];
  const input = group.input_activations ? inputOf(group.input_activations) : undefined;
  const entries = [...new Set([...own, ...extras.flatMap((entry) => entry ?? [])])];

  return simpleWeight(
    store,
    {
      name,
      shape,
      format,
      entries,
      input,
      hasCacheScales: cached && true,
      rotations: rotations.map(([, rotation]) => rotation),
    },
    (stored) => {
      const { bits } = element;
      const signed = (entry: Entry, size: Shape): Tensor =>
        Tensor.fromBytes(stored.get(entry.name), 'I8', size).add(
          element.family === 'unsigned' ? 2 ** (bits - 1) : 0,
        );
      const unpacked =
        codes.dtype === 'I8'
          ? signed(codes, shape).encode(element.grid)
          : codes.dtype === 'I32'
            ? unpackWords(stored.get(codes.name), shape, bits, codes.dimensions[1] ?? 0)
            : Tensor.unpack(stored.get(codes.name), { bits }, shape);
      const readZeros = (entry: Entry): Tensor => {
        const [words = 0] = entry.dimensions;
        if (entry.dtype === 'I8') return signed(entry, grid);
        const byColumn = transposeWords(stored.get(entry.name), { rows: words, columns: grid.columns });
        return unpackWords(byColumn, { rows: grid.columns, columns: grid.rows }, bits, words)
          .transpose()
          .decode(element.values);
      };
      const zero =
        input?.format.element.family === 'unsigned' && inputZero
          ? (readNumber(stored, inputZero) ?? 0) + 2 ** (input.format.element.bits - 1)
          : undefined;
      return {
        ...regroup(unpacked, element, groups && stored.get(groups.name), format.block.columns, name),
        scales: readScales(stored.get(scales.name), format, shape),
        zeros: zeros && readZeros(zeros),
        globalScale: readNumber(stored, optional('weight_global_scale')),
        cache: cached && { scales: readCacheScales(stored, cached) },
        input: {
          scale: input?.isStatic ? readNumber(stored, inputScale) : undefined,
          zero,
          globalScale: readNumber(stored, inputGlobal),
        },
      };
    },
  );
}

/** In a model of mixed precision each group has its own, so the tensors are asked and not the config. */
function storageOf({ element, scale }: Format, codes: Entry): StorageName {
  if (element.name === 'e2m1') return scale === 'e8m0' ? 'mxfp4-pack-quantized' : 'nvfp4-pack-quantized';
  if (element.family === 'float') return 'float-quantized';
  return codes.name.endsWith(STORAGES['pack-quantized'].suffix) ? 'pack-quantized' : 'int-quantized';
}

/** Older releases stored some entries in other forms, which are as good as the one that we would write. */
function asStored(
  spec: EntrySpec,
  entry: Entry | undefined,
  shape: Shape,
  { block, element: { bits } }: Format,
): EntrySpec {
  const grid = inBlocks(shape, block);
  const forms: [RegExp, EntrySpec['dtype'], number[]][] = [
    [/_packed$/, 'I32', [shape.rows, paddedWordsFor(shape.columns, bits)]],
    [/_zero_point$/, 'I32', [paddedWordsFor(grid.rows, bits), grid.columns]],
    [/_zero_point$/, 'I8', [grid.rows, grid.columns]],
    [/_shape$/, 'I32', [2]],
  ];
  const isScalar =
    product(spec.dimensions) === 1 && entry?.bytes === spec.bytes && entry.dtype === spec.dtype;
  const isKnown =
    entry &&
    forms.some(
      ([suffix, dtype, dimensions]) =>
        suffix.test(spec.name) && dtype === entry.dtype && String(dimensions) === String(entry.dimensions),
    );
  return entry && (isKnown || isScalar) ? entry : spec;
}

/** Padding can hide the true width, so it is stored; groups that fill the words exactly spare reading it. */
async function shapeOf(
  store: Store,
  name: string,
  codes: Entry,
  scales: Entry,
  { block, element }: Format,
): Promise<Shape> {
  const [rows = 0, words = 0] = codes.dimensions;
  const [stored, byWords] = [
    store.entries.get(`${name}_shape`),
    codes.dtype === 'I8' ? words : Math.floor((words * DTYPES[codes.dtype].bits) / element.bits),
  ];
  if (
    !stored ||
    (stored.bytes !== 16 && stored.bytes !== 8) ||
    (scales.dimensions[1] ?? 0) * block.columns === byWords
  )
    return { rows, columns: byWords };
  return { rows, columns: Buffer.from(await readEntry(stored)).readUInt32LE(stored.bytes / 2) };
}
