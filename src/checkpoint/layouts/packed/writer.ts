import { hasTable } from '../../../formats/format';
import { ggmlNameOf } from '../../../formats/ggml';
import type { Part } from '../../../formats/quantized';
import { outliersOf } from '../../../formats/split';
import { writeCoded } from '../../../tensor/huffman';
import { scoped } from '../../../tensor/scope';
import { Tensor } from '../../../tensor/tensor';
import type { Outline } from '../../checkpoint';
import { encodeBytes, SCALE_DTYPES } from '../../containers/dtypes';
import { encodeRecords } from '../ggml/codec';
import type { LayoutWriter } from '../layout';
import { writeNumber, writeScales } from '../scales';
import { packOrder } from './order';
import {
  codeBytes,
  METADATA_KEY,
  packedEntries,
  spellFormat,
  VERSION,
  type WeightDescription,
} from './schema';

export const packedWriter: LayoutWriter = {
  name: 'quantlens',
  runtimes: () => 'Quantlens only; dequantize it for other runtimes',
  entries: packedEntries,
  serialize: ({ shape, parts, basis, intake: { input }, extras: { rowOrder, outliers } }) => [
    Buffer.concat(parts.map(writeCodes)),
    ...parts.flatMap(writeScaling),
    ...[input?.scale, input?.zero, input?.globalScale].flatMap(writeNumber),
    ...(input?.scales ? [new Uint8Array(input.scales.buffer)] : []),
    ...[rowOrder, ...basis.map((step) => (step.kind === 'permutation' ? step.order : undefined))].flatMap(
      (order) => (order ? [packOrder(order)] : []),
    ),
    ...(outliers
      ? [
          new Uint8Array(outliers.places.buffer),
          scoped(() =>
            encodeBytes(Tensor.of(outliers.values), SCALE_DTYPES[outliersOf(shape, parts).type].meant),
          ),
        ]
      : []),
  ],
  metadata: (outlines) => ({
    [METADATA_KEY]: JSON.stringify({ version: VERSION, weights: outlines.map(describe) }),
  }),
  quantizationConfig: (_, __, kv) => ({
    quant_method: 'quantlens',
    version: VERSION,
    kv: kv && spellFormat(kv),
  }),
};

function writeCodes(part: Part): Uint8Array {
  const ggml = ggmlNameOf(part.format);
  if (part.format.rate) return writeCoded(part.codes, codeBytes(part));
  return ggml ? scoped(() => encodeRecords(ggml, part)) : part.codes.pack({ bits: part.format.element.bits });
}

function writeScaling(part: Part): Uint8Array[] {
  const {
    zeros,
    offsets,
    format: { element, offset, record },
  } = part;
  if (record) return [];
  return [
    writeScales(part),
    ...(zeros ? [scoped(() => zeros.encode(element.grid).pack({ bits: element.bits }))] : []),
    ...(offsets && offset ? [encodeBytes(offsets, SCALE_DTYPES[offset].meant)] : []),
    ...writeNumber(part.globalScale),
    ...(hasTable(part.format) ? [new Uint8Array(element.values.buffer)] : []),
    ...(part.tables ? [encodeBytes(part.tables, 'F16')] : []),
  ];
}

function describe({ name, shape, parts, rotations, input, reorders }: Outline): WeightDescription {
  return {
    name,
    shape: [shape.rows, shape.columns],
    parts: parts.map(({ region, format }) => ({
      origin: [region.row, region.column],
      shape: [region.rows, region.columns],
      format: spellFormat(format),
    })),
    reorders,
    rotations: rotations?.length ? [...rotations] : undefined,
    input: input && { ...input, format: spellFormat(input.format) },
  };
}
