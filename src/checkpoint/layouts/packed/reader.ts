import { fits, type Format } from '../../../formats/format';
import { paleyFactor } from '../../../formats/hadamard';
import type { PartOutline } from '../../../formats/quantized';
import { widthOf } from '../../../formats/split';
import { badInput, type Failure } from '../../../protocol/errors';
import { area, overlap, type Region, type Shape, whole } from '../../../protocol/geometry';
import { scoped } from '../../../tensor/scope';
import type { Outline, PackedWeight } from '../../checkpoint';
import type { Container } from '../../containers/container';
import { readEntries } from '../../containers/entry';
import { expectEntries, type LayoutReader, type Store } from '../layout';
import { assemble } from './assembly';
import {
  formatSchema,
  formatSpelled,
  headerSchema,
  METADATA_KEY,
  packedEntries,
  PACKED_VERSION,
  weightSchema,
} from './schema';
import { holdsStep, stepEntry } from './steps';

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
  if (typeof version === 'number' && version > PACKED_VERSION) {
    throw badInput(
      `${path} has packed layout version ${version}, and this Quantlens reads up to ${PACKED_VERSION}. Update Quantlens.`,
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
    fitted,
    cache,
    residual,
  } = parsed.data;
  const formatOf = (spelled: Parameters<typeof formatSpelled>[0]): Format => {
    const format = formatSpelled(spelled);
    if (!format) throw damaged(file, `${name} has an unknown element type`);
    return format;
  };
  const revived = <Holder extends { format: Parameters<typeof formatOf>[0] }>(
    holder: Holder,
  ): Omit<Holder, 'format'> & { format: Format } => ({
    ...holder,
    format: formatOf(holder.format),
  });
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
    rotations?.some(
      ({ kind, size }) => columns % size !== 0 || (kind === 'hadamard' && !paleyFactor(size)),
    ) ||
    fitted?.some((step) => step.kind === 'matrix' && columns % (step.size * step.count) !== 0) ||
    (reorders === 'tiles' &&
      parts.some(
        ({ format: { block } }) => block.rows !== block.columns || rows % block.rows || columns % block.rows,
      )) ||
    (residual && residual.rank > columns) ||
    (input?.bands && columns % widthOf(input.bands) !== 0);
  if (misfits) throw damaged(file, `a record, tile, band or rotation of ${name} does not divide its width`);
  return {
    name,
    shape: { rows, columns },
    parts,
    rotations,
    reorders,
    fitted,
    input: input && { ...revived(input), bands: input.bands?.map(revived) },
    cache: cache?.map(revived),
    residual: residual && revived(residual),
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
  const borrowed = (outline.fitted ?? [])
    .filter((step) => !holdsStep(outline, step))
    .map((step) => stepEntry(step, columns));
  const needed = [...entries, ...expectEntries(store, borrowed, 'its metadata')];
  return {
    kind: 'packed',
    ...outline,
    dimensions: [rows, columns],
    entries,
    async load() {
      const stored = await readEntries(needed);
      return scoped(() => assemble(outline, entries, stored));
    },
  };
}
