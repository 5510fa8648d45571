/** A layout says how quantized weights become stored tensors, and back. */

import type { Format } from '../../formats/format';
import {
  type InputRounding,
  type InputTransform,
  QuantizedWeight,
  type Scales,
} from '../../formats/quantized';
import { badInput, type Failure } from '../../protocol/errors';
import { area, whole } from '../../protocol/geometry';
import type { Problem } from '../../protocol/inspection';
import { formatShape } from '../../protocol/wording';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import type { Checkpoint, Json, Outline, PackedWeight, Weight } from '../checkpoint';
import { MISMATCHED } from '../containers/advice';
import type { Container } from '../containers/container';
import { type Entry, type EntrySpec, readEntries, type StoredBytes } from '../containers/entry';

/** The headers of a checkpoint, and what its config says about quantization. */
export interface Store {
  path: string;
  containers: Container[];
  entries: Map<string, Entry>;
  quantization?: Json;
}

export interface LayoutReader {
  name: string;
  recognizes(store: Store): boolean;
  /** One attempt per weight, so that a damaged weight does not hide the others. */
  findWeights(store: Store): (() => Promise<Weight> | Weight)[];
  traits?(store: Store): Partial<LayoutContents>;
}

export interface LayoutContents extends Pick<Checkpoint, 'layout' | 'undecoded' | 'kv' | 'isFolded'> {
  weights: Weight[];
  problems: Problem[];
}

export interface LayoutWriter {
  name: string;

  entries(outline: Outline): EntrySpec[];
  /** The bytes of each of `entries`, in the same order. */
  serialize(weight: QuantizedWeight, outline: Outline): Uint8Array[];
  /** For the header of the file that holds these weights. */
  metadata(outlines: Outline[]): Record<string, string>;
  /** `kept` names the matrices that are not quantized. */
  quantizationConfig(outlines: Outline[], kept: string[], kv?: Format, names?: ModuleNames): Json;
}

/** For a model whose modules a runtime may call otherwise than the file does. */
export interface ModuleNames {
  /** Patterns that match these modules there, and no others. */
  patternsFor(modules: string[]): string[];
  /** Patterns for modules that are never quantized. */
  alwaysIgnored: string[];
}

/** The stored entries that answer to `specs`, which is what the layout would have written. */
export function expectEntries(store: Store, specs: EntrySpec[], describedBy: string): Entry[] {
  const describe = ({ dtype, dimensions }: EntrySpec): string =>
    `${dtype} of shape ${formatShape(dimensions)}`;
  return specs.map((spec) => {
    const entry = store.entries.get(spec.name);
    if (entry && describe(entry) === describe(spec)) return entry;
    const found = entry ? describe(entry) : 'missing';
    throw badInput(
      `${store.path}: ${spec.name} is ${found}, where ${describedBy} calls for ${describe(spec)}. ${MISMATCHED}`,
    );
  });
}

export const unreadable = ({ path }: Pick<Store, 'path'>, name: string, cause: string): Failure =>
  badInput(`${path}: ${name} ${cause}. ${MISMATCHED}`);

export function entryNamed(store: Store, name: string): Entry {
  const entry = store.entries.get(name);
  if (!entry) throw unreadable(store, name, 'is missing');
  return entry;
}

/** One attempt for each entry that has the suffix, given the name without it. */
export function eachEnding(
  store: Store,
  suffix: RegExp,
  find: (stem: string, entry: Entry) => Promise<Weight> | Weight,
): ReturnType<LayoutReader['findWeights']> {
  return [...store.entries.values()]
    .filter(({ name }) => suffix.test(name))
    .map((entry) => () => find(entry.name.replace(suffix, ''), entry));
}

export interface Decoded extends Scales {
  codes: Tensor;
  /** The input that each stored column belongs to. */
  order?: Uint32Array;
  input?: Omit<InputRounding, 'format'>;
  cache?: InputTransform['cache'];
}

/** A weight of one part, which is what other tools write. */
export function simpleWeight(
  store: Pick<Store, 'path'>,
  {
    format,
    ...outline
  }: Omit<Outline, 'parts'> & { format: Format; entries: Entry[]; dimensions?: number[] },
  decode: (stored: StoredBytes) => Decoded,
): PackedWeight {
  const { name, shape, entries, rotations = [] } = outline;
  if (!(area(shape) > 0) || !Number.isInteger(shape.columns))
    throw unreadable(store, name, `cannot have the shape ${formatShape([shape.rows, shape.columns])}`);
  const part = { region: whole(shape), format };
  const assemble = ({ order, input, cache, ...numbers }: Decoded): QuantizedWeight =>
    new QuantizedWeight(shape, [{ ...part, ...numbers }], {
      basis: [...rotations, ...(order ? [{ kind: 'permutation' as const, order }] : [])],
      input: outline.input && { format: outline.input.format, ...input },
      cache,
    });
  return {
    kind: 'packed',
    dimensions: [shape.rows, shape.columns],
    ...outline,
    parts: [part],
    async load() {
      const stored = await readEntries(entries);
      return scoped(() => assemble(decode(stored)));
    },
  };
}
