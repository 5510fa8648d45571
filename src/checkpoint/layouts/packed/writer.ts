import { type Format, hasTable } from '../../../formats/format';
import { ggmlNameOf } from '../../../formats/ggml';
import type { Part, QuantizedWeight } from '../../../formats/quantized';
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
  PACKED_VERSION,
  packedEntries,
  residualOutlines,
  spellFormat,
  type WeightDescription,
} from './schema';
import { holdsStep, writeStep } from './steps';

export const packedWriter: LayoutWriter = {
  name: 'quantlens',

  entries: packedEntries,
  serialize,
  metadata: (outlines) => ({
    [METADATA_KEY]: JSON.stringify({ version: PACKED_VERSION, weights: outlines.map(describe) }),
  }),
  quantizationConfig: (_, __, kv) => ({
    quant_method: 'quantlens',
    version: PACKED_VERSION,
    kv: kv && spellFormat(kv),
  }),
};

function serialize(
  { shape, parts, basis, inputTransform: { input, cache }, extras }: QuantizedWeight,
  outline: Outline,
): Uint8Array[] {
  const { rowOrder, tiles, outliers, residual = [] } = extras;
  const [last, factors] = [basis.at(-1), residualOutlines(outline)];
  const order =
    outline.reorders === 'columns' && last?.kind === 'permutation' ? last.order : (rowOrder ?? tiles?.order);
  return [
    Buffer.concat(parts.map(writeCodes)),
    ...parts.flatMap(writeScaling),
    ...[input?.scale, input?.zero, input?.globalScale].flatMap(writeNumber),
    ...(input?.scales ? [new Uint8Array(input.scales.buffer)] : []),
    ...(order ? [packOrder(order)] : []),
    ...(outliers
      ? [
          new Uint8Array(outliers.places.buffer),
          scoped(() =>
            encodeBytes(Tensor.of(outliers.values), SCALE_DTYPES[outliersOf(shape, parts).type].meant),
          ),
        ]
      : []),
    ...(outline.fitted ?? []).flatMap((step, index) =>
      holdsStep(outline, step) ? [writeStep(basis[index])] : [],
    ),
    ...(outline.cache ? [writeStep(cache?.keys)] : []),
    ...residual.flatMap((factor, index) => serialize(factor, factors[index] ?? outline)),
  ];
}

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

const spelled = <Holder extends { format: Format }>(
  holder: Holder,
): Omit<Holder, 'format'> & { format: ReturnType<typeof spellFormat> } => ({
  ...holder,
  format: spellFormat(holder.format),
});

function describe({
  name,
  shape,
  parts,
  fitted,
  rotations,
  input,
  reorders,
  cache,
  residual,
}: Outline): WeightDescription {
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
    fitted: fitted?.length ? [...fitted] : undefined,
    input: input && { ...spelled(input), bands: input.bands?.map(spelled) },
    cache: cache?.map(spelled),
    residual: residual && spelled(residual),
  };
}
