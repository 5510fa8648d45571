import { allotGguf } from '../gguf/allotment';
import type { Model } from '../model';
import { allotFolder, type Allotment } from './allotment';
import type { Scheme } from './scheme';

/** The formats that a recipe names, before any allocator. */
export const allot = (model: Model, scheme: Scheme): Allotment =>
  (scheme.container === 'gguf' ? allotGguf : allotFolder)(model, scheme);
