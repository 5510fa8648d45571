import { table } from '../../../formats/elements';
import { fits, type Format, hasTable } from '../../../formats/format';
import { ggmlNameOf } from '../../../formats/ggml';
import { type Intake, type Part, type PartOutline, QuantizedWeight } from '../../../formats/quantized';
import { outliersOf } from '../../../formats/split';
import { badInput, type Failure } from '../../../protocol/errors';
import { area, inBlocks, overlap, type Region, type Shape, whole } from '../../../protocol/geometry';
import { readCoded } from '../../../tensor/huffman';
import { scoped } from '../../../tensor/scope';
import { Tensor } from '../../../tensor/tensor';
import type { Outline, PackedWeight } from '../../checkpoint';
import type { Container } from '../../containers/container';
import { decodeBytes, SCALE_DTYPES } from '../../containers/dtypes';
import { type Entry, readEntries } from '../../containers/entry';
import { decodeRecords } from '../ggml/codec';
import { expectEntries, type LayoutReader, type Store, unreadable } from '../layout';
import { floatsIn, readNumber, readScales } from '../scales';
import { unpackOrder } from './order';
import {
  codeBytes,
  fixedFields,
  formatSchema,
  formatSpelled,
  headerSchema,
  METADATA_KEY,
  packedEntries,
  partEntryName,
  VERSION,
  weightSchema,
} from './schema';

export const packedReader: LayoutReader = {
  name: 'quantlens',
  recognizes: ({ containers }) => containers.some(({ metadata }) => METADATA_KEY in metadata),
  findWeights: (store) =>
    store.containers.flatMap((container) =>
      descriptionsIn(container).map(
        (description) => () => toWeight(store, parseOutline(container.path, description)),
      ),
    ),
  traits({ quantization }) {
    const { data } = formatSchema.safeParse(quantization?.kv);
    return { kv: data && formatSpelled(data) };
  },
};

const damaged = (file: string, cause: string): Failure =>
  badInput(`${file} has damaged "${METADATA_KEY}" metadata: ${cause}. Quantize the model again.`);

function descriptionsIn({ path, metadata }: Container): unknown[] {
  const text = metadata[METADATA_KEY];
  if (text === undefined) return [];
  let header: unknown;
  try {
    header = JSON.parse(text);
  } catch {
    throw damaged(path, 'it is not JSON');
  }
  const version = (header as { version?: unknown } | null)?.version;
  if (typeof version === 'number' && version > VERSION) {
    throw badInput(
      `${path} has packed layout version ${version}, and this Quantlens reads up to ${VERSION}. Update Quantlens.`,
    );
  }
  const parsed = headerSchema.safeParse(header);
  if (!parsed.success) throw damaged(path, 'it lacks a version or a list of weights');
  return parsed.data.weights;
}

function parseOutline(file: string, description: unknown): Outline {
  const parsed = weightSchema.safeParse(description);
  if (!parsed.success)
    throw damaged(file, `a weight has an invalid "${parsed.error.issues[0]?.path.join('.')}"`);
  const {
    name,
    shape: [rows, columns],
    rotations,
    input,
    reorders,
  } = parsed.data;
  const formatOf = (spelled: Parameters<typeof formatSpelled>[0]): Format => {
    const format = formatSpelled(spelled);
    if (!format) throw damaged(file, `${name} has an unknown element type`);
    return format;
  };
  const parts = parsed.data.parts.map(({ origin, shape, format }): PartOutline => ({
    region: { row: origin[0], column: origin[1], rows: shape[0], columns: shape[1] },
    format: formatOf(format),
  }));
  if (
    !coverOnce(
      parts.map((part) => part.region),
      { rows, columns },
    )
  )
    throw damaged(file, `the parts of ${name} do not cover it once`);
  const misfits =
    parts.some(({ format, region }) => format.record && !fits(format, region)) ||
    rotations?.some(({ size }) => columns % size !== 0);
  if (misfits) throw damaged(file, `a record or rotation of ${name} does not divide its width`);
  return {
    name,
    shape: { rows, columns },
    parts,
    rotations,
    reorders,
    input: input && { ...input, format: formatOf(input.format) },
  };
}

function coverOnce(regions: Region[], shape: Shape): boolean {
  const inside = regions.reduce(
    (sum, region) => sum + area(overlap(region, whole(shape)) ?? { rows: 0, columns: 0 }),
    0,
  );
  const total = regions.reduce((sum, region) => sum + area(region), 0);
  const apart = regions.every((region, index) =>
    regions.slice(0, index).every((other) => !overlap(region, other)),
  );
  return apart && inside === total && total === area(shape);
}

function toWeight(store: Store, outline: Outline): PackedWeight {
  const entries = expectEntries(store, packedEntries(outline), 'its metadata');
  const { rows, columns } = outline.shape;
  return {
    kind: 'packed',
    ...outline,
    dimensions: [rows, columns],
    entries,
    load: () => load(outline, entries),
  };
}

async function load(
  { name, shape, parts, rotations = [], input, reorders }: Outline,
  entries: Entry[],
): Promise<QuantizedWeight> {
  const stored = await readEntries(entries);
  const numberNamed = (own: string): number | undefined =>
    readNumber(
      stored,
      entries.find((entry) => entry.name === own),
    );
  const broken = (what: string): never => {
    throw unreadable({ path: entries[0]?.file ?? '' }, name, `has damaged ${what}`);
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
    (unpackOrder(stored.get(`${name}.order`), shape[reorders]) ?? broken(`indices of its ${reorders}`));
  const [places, scales] = [
    stored.optional(`${name}.outliers.places`),
    stored.optional(`${name}.input.scales`),
  ];
  const { count, type } = outliersOf(shape, parts);
  return scoped(() => {
    const intake: Intake = {
      basis: [
        ...rotations,
        ...(order && reorders === 'columns' ? [{ kind: 'permutation' as const, order }] : []),
      ],
      input: input && { format: input.format, ...fixed, scales: scales && floatsIn(scales) },
    };
    const outliers = places && {
      places: new Uint32Array(Uint8Array.from(places).buffer),
      values: decodeBytes(stored.get(`${name}.outliers.values`), SCALE_DTYPES[type].meant, {
        rows: 1,
        columns: count,
      }).toArray(),
    };
    return new QuantizedWeight(shape, parts.map(loadPart), intake, {
      rowOrder: reorders === 'rows' ? order : undefined,
      outliers,
    });
  });
}
