import type { Format } from '../../formats/format';
import type { Recipe } from '../../protocol/recipe';
import type { Slot } from '../catalogue';

/** A paper, as a choice of stages. */
export interface Preset {
  name: string;
  description: string;
  stages: Pick<Recipe, Slot>;
  /** For a recipe that names no format. */
  formats?: Pick<Recipe, 'format' | 'activations' | 'staticActivations' | 'kv'>;
  /** The allocator for a budget, if it has none otherwise. */
  spends?: string;
  /** What `schedule=paper` changes: options of its stages, and the amount of text. */
  paper?: Pick<Recipe, Slot | 'calibration'>;
  /** For a method that brings a format of its own kind. */
  adapt?: (format: Format) => Format;
}
