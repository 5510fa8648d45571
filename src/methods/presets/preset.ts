import type { Format } from '../../formats/format';
import type { Effort, Recipe, StageChoice } from '../../protocol/recipe';
import type { Slot } from '../catalogue';

/** A stage by its name, with some of its options. */
export type Chosen = { name: string } & Record<string, unknown>;

/** Stages or their options, and the amount of text. */
export type Variant = Pick<Recipe, Slot | 'calibration'>;

/** A paper, as a choice of stages. */
export interface Preset {
  name: string;
  description: string;
  stages: Pick<Recipe, Slot>;
  /** For a recipe that names no format. */
  formats?: Pick<Recipe, 'format' | 'activations' | 'staticActivations' | 'kv'>;
  /** The allocator for a budget, if it has none otherwise. */
  spends?: string;
  /** Whether that allocator also spends the size of a GGUF mix, and what it chooses from in a folder. */
  remixes?: boolean;
  menu?: (format: Format) => Format[];
  /** What an effort, or the schedule of its paper, changes. That may depend on the options that were chosen. */
  variants?: Partial<Record<'paper' | Effort, Variant | ((chosen: Record<Slot, Chosen[]>) => Variant)>>;
  /** Lists of transforms that pay with these activations, the best first. A recipe with no word on transforms gets the first that its runtime loads. */
  transformsFor?: (activations: Format) => StageChoice[][];
  /** For a method that brings a format of its own kind. */
  adapt?: (format: Format) => Format;
}

/** Plain integers have one more code below zero than above, which a scale with a sign gives to each block's extreme. */
export const withSignedScales = (format: Format): Format =>
  /^int[2-8]$/.test(format.element.name) && format.scaling === 'absmax' && format.scale !== 'e8m0'
    ? { ...format, scaling: 'signmax' }
    : format;
