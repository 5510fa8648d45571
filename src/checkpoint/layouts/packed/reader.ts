import { fits, type Format } from '../../../formats/format';
import { ggmlNameOf } from '../../../formats/ggml';
import { type Part, type PartOutline, QuantizedWeight } from '../../../formats/quantized';
import { badInput, type Failure } from '../../../protocol/errors';
import { area, inBlocks, overlap, type Region, type Shape, whole } from '../../../protocol/geometry';
import { scoped } from '../../../tensor/scope';
import { Tensor } from '../../../tensor/tensor';
import type { Outline, PackedWeight } from '../../checkpoint';
import type { Container } from '../../containers/container';
import { type Entry, readEntries } from '../../containers/entry';
import { decodeRecords } from '../ggml/codec';
import { expectEntries, type LayoutReader, type Store } from '../layout';
import { readNumber, readScales } from '../scales';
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
  { name, shape, parts, rotations, input }: Outline,
  entries: Entry[],
): Promise<QuantizedWeight> {
  const stored = await readEntries(entries);
  const numberNamed = (own: string): number | undefined =>
    readNumber(
      stored,
      entries.find((entry) => entry.name === own),
    );
  let start = 0;
  const loadPart = (part: PartOutline, index: number): Part => {
    const { region, format } = part;
    const [codes, ggml] = [stored.get(name).subarray(start, (start += codeBytes(part))), ggmlNameOf(format)];
    if (ggml) return decodeRecords(ggml, codes, region);
    const packing = { bits: format.element.bits };
    const zeros = stored.optional(partEntryName(name, index, 'zeros'));
    return {
      ...part,
      codes: Tensor.unpack(codes, packing, region),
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
  return scoped(
    () =>
      new QuantizedWeight(shape, parts.map(loadPart), {
        basis: rotations,
        input: input && { format: input.format, ...fixed },
      }),
  );
}
