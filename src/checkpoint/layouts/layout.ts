/** A layout says how quantized weights become stored tensors, and back. */

import type { QuantizedWeight } from '../../formats/quantized';
import { badInput } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { formatShape } from '../../protocol/wording';
import type { Json, Outline, PackedWeight } from '../checkpoint';
import type { Entry, EntrySpec } from '../containers/entry';
import type { Container } from '../containers/safetensors/reader';

/** The headers and config of a checkpoint. */
export interface Store {
  path: string;
  containers: Container[];
  entries: Map<string, Entry>;
  config?: Json;
}

export interface LayoutReader {
  name: string;
  recognizes(store: Store): boolean;
  /** One attempt per weight, so that a damaged weight does not hide the others. */
  findWeights(store: Store): (() => Promise<PackedWeight> | PackedWeight)[];
}

export interface LayoutContents {
  layout: string;
  weights: PackedWeight[];
  problems: Problem[];
  undecoded?: string;
}

export interface LayoutWriter {
  name: string;
  runtimes: string;
  entries(outline: Outline): EntrySpec[];
  /** The bytes of each of `entries`, in the same order. */
  serialize(weight: QuantizedWeight): Uint8Array[];
  /** For the header of the file that holds these weights. */
  metadata(outlines: Outline[]): Record<string, string>;
  /** `kept` names the matrices that are not quantized. */
  quantizationConfig(outlines: Outline[], kept: string[]): Json;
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
      `${store.path}: ${spec.name} is ${found}, where ${describedBy} calls for ${describe(spec)}. Download or quantize the model again.`,
    );
  });
}
