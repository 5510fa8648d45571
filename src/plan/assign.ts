import type { Model } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import { assignFolderFormats } from './folder-formats';
import { assignGgufTypes } from './gguf-types';
import type { FormatAssignment } from './overrides';

/** The formats that a recipe names, before any allocator. */
export const assignFormats = (model: Model, scheme: Scheme): FormatAssignment =>
  (scheme.outputKind === 'gguf' ? assignGgufTypes : assignFolderFormats)(model, scheme);
