import type { Model } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import { assignFolderFormats } from './folder-formats';
import { assignGgufTypes } from './gguf-types';
import { assignMlxFormats } from './mlx-formats';
import type { FormatAssignment } from './overrides';

/** The formats that a recipe names, before any allocator. */
export function assignFormats(model: Model, scheme: Scheme): FormatAssignment {
  if (scheme.outputKind === 'gguf') return assignGgufTypes(model, scheme);
  return (scheme.recipe.runtime === 'mlx' ? assignMlxFormats : assignFolderFormats)(model, scheme);
}
