/** The layouts of small floats: block FP8, Model Optimizer's FP8 and NVFP4, and gpt-oss's MXFP4. */

import { blockOf } from '../../formats/catalogue';
import { float } from '../../formats/elements';
import type { Format } from '../../formats/format';
import { parseFormat } from '../../formats/names';
import { type Part, QuantizedWeight } from '../../formats/quantized';
import { area, inBlocks, matrixShape, product, type Shape, whole } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import { scoped } from '../../tensor/scope';
import { ALL, ROW, Tensor } from '../../tensor/tensor';
import type { PackedWeight } from '../checkpoint';
import { type Entry, specify } from '../containers/entry';
import { readStoredRows, streamed } from '../row-views';
import {
  eachEnding,
  entryNamed,
  expectEntries,
  type LayoutReader,
  simpleWeight,
  type Store,
  unreadable,
} from './layout';
import { formatOver, readNumber, readScales } from './scales';

const findAll: LayoutReader['findWeights'] = (store) =>
  eachEnding(store, /(?<=\.weight)_scale(_inv)?$/, (name, scales) => findScaled(store, name, scales));

export const fp8Reader: LayoutReader = {
  name: 'fp8',
  recognizes: ({ quantization }) => ['fp8', 'fbgemm_fp8'].includes(quantization?.quant_method as string),
  findWeights: findAll,
};

export const modeloptReader: LayoutReader = {
  name: 'modelopt',
  recognizes: ({ quantization }) =>
    quantization?.quant_method === 'modelopt' && ['NVFP4', 'FP8'].includes(quantization.quant_algo as string),
  findWeights: findAll,
};

/** The bytes of a whole weight, or of some rows of its blocks. */
const decode = (
  codes: Uint8Array,
  scales: Uint8Array,
  format: Format,
  shape: Shape,
): Pick<Part, 'codes' | 'scales'> => ({
  codes: Tensor.unpack(codes, { bits: format.element.bits }, shape),
  scales: readScales(scales, format, shape),
});

/** Whatever the name of the scale, a weight is multiplied by it. */
function findScaled(store: Store, name: string, scales: Entry): PackedWeight {
  const codes = entryNamed(store, name);
  const [global, input] = [`${name}_scale_2`, name.replace(/weight$/, 'input_scale')].map((own) =>
    store.entries.get(own),
  );
  const isFourBits = codes.dtype === 'U8';
  if (!isFourBits && codes.dtype !== 'F8_E4M3')
    throw unreadable(store, name, `is ${codes.dtype}, though it has a scale`);
  const stored = matrixShape(codes.dimensions);
  const shape = { ...stored, columns: stored.columns * (isFourBits ? 2 : 1) };
  const format = formatOver(
    store,
    scales,
    isFourBits ? float(2, 1) : float(4, 3),
    isFourBits ? blockOf(16) : fp8Block(store, scales),
  );
  if (area(inBlocks(shape, format.block)) !== product(scales.dimensions))
    throw unreadable(store, scales.name, 'does not have one value for each block');

  const isDynamic = store.quantization?.activation_scheme === 'dynamic';
  const inputFormat = isFourBits
    ? 'nvfp4'
    : `fp8:scale=f32,block=${input ? 'tensor' : format.block.rows > 1 && format.block.columns < Infinity ? format.block.columns : 'row'}`;
  const outline = {
    name,
    shape,
    format,
    dimensions: [...codes.dimensions.slice(0, -1), shape.columns],
    entries: [codes, scales, global ?? [], input ?? []].flat(),
    input:
      input || isDynamic ? { format: parseFormat(inputFormat), isStatic: !!input && !isFourBits } : undefined,
  };
  const inverse = (value?: number): number | undefined => value && 1 / value;
  const weight = simpleWeight(store, outline, (bytes) => ({
    ...decode(bytes.get(name), bytes.get(scales.name), format, shape),
    globalScale: inverse(readNumber(bytes, global)),
    input: isFourBits
      ? { globalScale: inverse(readNumber(bytes, input)) }
      : { scale: readNumber(bytes, input) },
  }));
  const isInTiles = !isFourBits && format.block.rows > 1 && format.block.rows < Infinity;
  return isInTiles ? inBands(weight, format, codes, scales) : weight;
}

/** For codes and scales that each have a run of bytes for each row of blocks. */
function inBands(weight: PackedWeight, format: Format, codes: Entry, scales: Entry): PackedWeight {
  const { rows: height } = format.block;
  return streamed(weight, height, async (rows) => {
    const shape = { ...weight.shape, rows: rows.length };
    const blocks = rows.filter((row) => row % height === 0).map((row) => row / height);
    const ofCodes = await readStoredRows(codes, weight.shape.rows, rows);
    const ofScales = await readStoredRows(scales, Math.ceil(weight.shape.rows / height), blocks);
    return scoped(
      () =>
        new QuantizedWeight(shape, [
          { region: whole(shape), format, ...decode(ofCodes, ofScales, format, shape) },
        ]),
    );
  });
}

function fp8Block({ quantization }: Store, scales: Entry): Shape {
  const tile = quantization?.weight_block_size;
  if (Array.isArray(tile)) return { rows: Number(tile[0]), columns: Number(tile[1]) };
  return product(scales.dimensions) === 1 ? ALL : ROW;
}

export const gptOssReader: LayoutReader = {
  name: 'gpt-oss',
  recognizes: ({ entries }) =>
    [...entries.values()].some(
      ({ name, dimensions }) =>
        /[._]blocks$/.test(name) &&
        dimensions.at(-1) === 16 &&
        entries.has(name.replace(/blocks$/, 'scales')),
    ),
  findWeights: (store) =>
    eachEnding(store, /[._]blocks$/, (name, blocks) => {
      const grid = blocks.dimensions.slice(0, -1);
      const dimensions = [...grid.slice(0, -1), 32 * (grid.at(-1) ?? 0)];
      const [shape, format, scales] = [
        matrixShape(dimensions),
        parseFormat('mxfp4'),
        blocks.name.replace(/blocks$/, 'scales'),
      ];
      const entries = expectEntries(
        store,
        [specify(blocks.name, 'U8', [...grid, 16]), specify(scales, 'U8', grid)],
        'MXFP4',
      );
      const weight = simpleWeight(store, { name, shape, dimensions, format, entries }, (stored) =>
        decode(stored.get(blocks.name), stored.get(scales), format, shape),
      );
      return inBands(weight, format, itemAt(entries, 0), itemAt(entries, 1));
    }),
};
