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

/** A limit that is passed, or any other reason why a checkpoint will not load. */
export type Breach = Omit<Limit, 'applies'> & { tensor?: string };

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
  /** Whether it caches keys and values in FP8, under scales that calibration has fixed. */
  calibratesCache?: boolean;
  /** The words of a command that runs a result. */
  command: (out: string) => string[];
  /** What it holds beside the weights, if it holds a whole model. */
  memory?: MemoryModel;
  /** Unless it is asked for, nothing is said of it for other models. */
  isFor?: (model: Model) => boolean;
  /** Why Quantlens can write this model for it in no format, as a clause like a limit's. */
  refuses?: (model: Model) => string | undefined;
  /** Whether the table can vouch for this model's architecture. */
  knows?: (model: Model) => boolean;
  /** The layout that its writer makes and its limits are about, as a checkpoint names it. */
  layout: string;
  otherLayouts: string[] | 'any';
  /** What it needs of anyone's checkpoint beyond formats, which our own results have by construction. */
  faults?: (model: Model) => Breach[];
  limits: Limit[];
  /** What loads, but not everywhere or not as it was measured. Each is a warning. */
  cautions?: Limit[];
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
