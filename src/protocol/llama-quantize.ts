/** The two files that steer llama-quantize: an importance matrix, and a list of tensor types. */

import type { Problem } from './inspection';
import type { Destination } from './jobs';
import type { RecipeRequest, TextChoice } from './recipe';

/** An `out` that ends in `.dat` gets the older format. */
export interface ImatrixRequest extends Destination {
  path: string;
  calibration?: TextChoice;
  /** Include the head, as llama-imatrix's option of this name does. */
  processOutput?: boolean;
}

export interface ImatrixResult {
  out: string;
  bytes: number;
  /** A stack of experts is one. */
  entries: number;
  tokens: number;
  problems: Problem[];
}

/** Without a recipe, the model is a GGUF whose own types are listed. */
export interface TensorTypesRequest extends RecipeRequest, Partial<Destination> {
  path: string;
}

export interface TensorTypesResult {
  out?: string;
  entries: string[];
  problems: Problem[];
}
