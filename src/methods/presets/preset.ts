import type { Format } from '../../formats/format';
import type { Recipe } from '../../protocol/recipe';

/** A paper, as a choice of stages. */
export interface Preset {
  name: string;
  description: string;
  stages: Pick<Recipe, 'transforms' | 'target' | 'scales' | 'rounding' | 'tuning'>;
  /** For a recipe that names no format. */
  formats?: Pick<Recipe, 'format' | 'activations'>;
  /** For a method that brings a format of its own kind. */
  adapt?: (format: Format) => Format;
}
