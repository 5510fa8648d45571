import { assignGgufTypes } from './gguf-types';
import type { Model } from '../loading/model';
import { assignFolderFormats, type FormatAssignment } from './folder-formats';
import type { Scheme } from './scheme';

/** The formats that a recipe names, before any allocator. */
export const assignFormats = (model: Model, scheme: Scheme): FormatAssignment =>
  (scheme.outputKind === 'gguf' ? assignGgufTypes : assignFolderFormats)(model, scheme);
