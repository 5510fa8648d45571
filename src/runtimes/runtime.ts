/** A row of the table of runtimes. */

import type { Format } from '../formats/format';
import type { Model, ModelWeight } from '../loading/model';
import type { RuntimeName } from '../protocol/runtimes';
import type { MemoryModel } from './memory';
import type { TensorPlan, Writer } from './writer';

/** What a limit sees of a tensor, whether it is planned or in someone's checkpoint. */
export type Stored = Pick<TensorPlan, 'weight' | 'name' | 'outline'>;

/** Something that a layout can hold and its runtime cannot load. */
export interface Limit {
  applies: (tensor: Stored, model: Model) => boolean;
  /** It follows the runtime's name: "not transformers, which ...". */
  clause: string;
  /** A sentence without its full stop. */
  wayOut: string;
}

export interface Runtime {
  name: RuntimeName;
  /** Its name in a sentence. */
  title: string;
  /** How a picker offers it. */
  label: string;
  description: string;
  writer: Writer;
  /** The formats that people use with it, the most useful first. */
  formats: string[];
  /** For a recipe that names none. */
  defaultFormat: (model: Model) => string;
  /** If it settles what a format's name leaves open, such as the block. It then fits blocks to each tensor too. */
  formatNamed?: (name: string, model: Model) => Format;
  /** What an allocator chooses from, narrowest first, if not its own menu. Limits narrow it for each tensor. */
  menu?: (format: Format) => Format[];
  /** The words of a command that runs a result. */
  command: (out: string) => string[];
  /** What it holds beside the weights, if it holds a whole model. */
  memory?: MemoryModel;
  /** Why it cannot build this model in any format, as a clause like a limit's. */
  refuses?: (model: Model) => string | undefined;
  limits: Limit[];
  /** Equal for weights that must have the same format. */
  formatGroup?: (weight: ModelWeight) => string | undefined;
}

/** Of the decoder's. A folder keeps those of a draft layer in floats. */
export const isExpert = ({ role, place }: ModelWeight): boolean => !!role && place?.expert !== undefined;

export const hasFormat = ({ outline }: Stored, has: (format: Format) => boolean): boolean =>
  !!outline?.parts.some(({ format }) => has(format));

export const quantizedExpert =
  (has: (format: Format) => boolean): Limit['applies'] =>
  (tensor) =>
    isExpert(tensor.weight) && hasFormat(tensor, has);
