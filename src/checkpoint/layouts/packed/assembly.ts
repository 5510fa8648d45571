/** From the stored bytes of a weight to the one representation. */

import { table } from '../../../formats/elements';
import { hasTable } from '../../../formats/format';
import { ggmlNameOf } from '../../../formats/ggml';
import {
  type InputTransform,
  type Part,
  type PartOutline,
  QuantizedWeight,
} from '../../../formats/quantized';
import { arrangementOf, outliersOf, reorderingOf, widthOf } from '../../../formats/split';
import { badInput } from '../../../protocol/errors';
import { inBlocks } from '../../../protocol/geometry';
import { readCoded } from '../../../tensor/huffman';
import { Tensor } from '../../../tensor/tensor';
import type { Outline } from '../../checkpoint';
import { decodeBytes, SCALE_DTYPES } from '../../containers/dtypes';
import { COMPARE_IT } from '../../containers/advice';
import type { Entry, StoredBytes } from '../../containers/entry';
import { decodeRecords } from '../ggml/codec';
import { floatsIn, readNumber, readScales } from '../scales';
import { unpackOrder } from './order';
import { codeBytes, countOrdered, fixedFields, partEntryName, residualOutlines } from './schema';
import { keyStep, readStep, readTurn } from './steps';

/** Call it within a scope. */
export function assemble(outline: Outline, entries: Entry[], stored: StoredBytes): QuantizedWeight {
  const { name, shape, parts, fitted = [], rotations = [], input, reorders, cache } = outline;
  const numberNamed = (own: string): number | undefined =>
    readNumber(
      stored,
      entries.find((entry) => entry.name === own),
    );
  const broken = (what: string): never => {
    throw badInput(`${entries[0]?.file}: ${name} has damaged ${what}. ${COMPARE_IT}`);
  };
  let start = 0;
  const loadPart = (part: PartOutline, index: number): Part => {
    const { region, format } = part;
    const [codes, ggml] = [stored.get(name).subarray(start, (start += codeBytes(part))), ggmlNameOf(format)];
    if (ggml) return decodeRecords(ggml, codes, region);
    const packing = { bits: format.element.bits };
    const [zeros, codebook] = (['zeros', 'table'] as const).map((field) =>
      stored.optional(partEntryName(name, index, field)),
    );
    return {
      ...part,
      format: codebook && hasTable(format) ? { ...format, element: table(floatsIn(codebook)) } : format,
      tables:
        codebook && !hasTable(format)
          ? decodeBytes(codebook, 'F16', { rows: region.columns, columns: 2 ** packing.bits })
          : undefined,
      codes: format.rate
        ? (readCoded(codes, region) ?? broken('Huffman words'))
        : Tensor.unpack(codes, packing, region),
      scales: readScales(stored.get(partEntryName(name, index, 'scales')), format, region),
      zeros:
        zeros && Tensor.unpack(zeros, packing, inBlocks(region, format.block)).decode(format.element.values),
      offsets:
        format.offset &&
        readScales(
          stored.get(partEntryName(name, index, 'offsets')),
          { ...format, scale: format.offset },
          region,
        ),
      globalScale: numberNamed(partEntryName(name, index, 'global_scale')),
    };
  };
  const fixed = Object.fromEntries(
    fixedFields(input).map((field) => [field, numberNamed(`${name}.input.${field}`)]),
  );
  const order =
    reorders &&
    (unpackOrder(stored.get(`${name}.order`), countOrdered(outline)) ?? broken(`indices of its ${reorders}`));
  const [places, scales] = [
    stored.optional(`${name}.outliers.places`),
    stored.optional(`${name}.input.scales`),
  ];
  const { count, type } = outliersOf(shape, parts);
  const inputTransform: InputTransform = {
    basis: [
      ...fitted.map(
        (step) => readStep(step, stored.get(step.entry), shape.columns) ?? broken('indices of its inputs'),
      ),
      ...rotations,
      ...reorderingOf(reorders && { along: reorders, order, bands: [] }),
    ],
    input: input && {
      format: input.format,
      bands: input.bands,
      ...fixed,
      scales: scales && floatsIn(scales),
    },
    cache: cache && { bands: cache, keys: readTurn(stored.get(keyStep(name, cache).entry), widthOf(cache)) },
  };
  const outliers = places && {
    places: new Uint32Array(Uint8Array.from(places).buffer),
    values: decodeBytes(stored.get(`${name}.outliers.values`), SCALE_DTYPES[type].meant, {
      rows: 1,
      columns: count,
    }).toArray(),
  };
  return new QuantizedWeight(shape, parts.map(loadPart), inputTransform, {
    ...(reorders && arrangementOf({ along: reorders, order }, parts[0]?.format.block)),
    outliers,
    residual:
      outline.residual && residualOutlines(outline).map((factor) => assemble(factor, entries, stored)),
  });
}
