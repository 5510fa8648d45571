/** How to quantize a model. `docs/recipes.md` describes each field. */

import type { RuntimeName } from './runtimes';

export const RECIPE_VERSION = 1;
export const RECIPE_SUFFIX = '.quantlens.json';

/** The first `sequences` runs of `length` tokens of a file, or of the bundled text. */
export interface TextChoice {
  file?: string;
  sequences?: number;
  length?: number;
}

/** A stage's name, alone or with options. Without a name, the options are for the method's own stage. */
export type StageChoice = string | ({ name?: string } & Record<string, unknown>);

export const EFFORTS = ['quick', 'normal', 'thorough'] as const;

export type Effort = (typeof EFFORTS)[number];

export const EFFORT_WORDS: Record<Effort, { label: string; detail: string }> = {
  quick: { label: 'Quick', detail: 'Formats by Fisher and GPTQ, on a part of the text' },
  normal: { label: 'Normal', detail: 'Formats by Fisher, corrected targets and GPTQ' },
  thorough: { label: 'Thorough', detail: 'As normal, on four times the text, and weighing the outputs too' },
};

export interface Override {
  pattern: string;
  /** Or "keep". */
  format: string;
}

export interface Recipe {
  /** Where the result must load. Without one, the format and the destination decide the layout. */
  runtime?: RuntimeName;
  method?: string;
  format?: string;
  /** Of those that match a tensor, the last counts. */
  overrides?: Override[];
  /** A budget: true bits per quantized weight, or the bytes of the weight files. */
  bits?: number;
  size?: number | string;
  /** Or the memory that the runtime may take in all, with a KV cache of `context` tokens in `kvType`. */
  fit?: number | string;
  context?: number;
  kvType?: string;
  /** What the allocator chooses from, narrowest first. */
  menu?: string[];
  /** If false, the usual menu of a GGUF has no IQ types, which run slower on some processors. */
  iq?: boolean;
  /** Give every tensor of a GGUF the main type, the head too. */
  pure?: boolean;
  /** For a GGUF: a list for llama-quantize's `--tensor-type-file`, a GGUF to copy the types of, or such a list's entries. */
  tensorTypes?: string | string[];
  /** The most bytes in each file of a GGUF. */
  splitSize?: number | string;
  /** Leave tensors as they are where the block does not divide their width. */
  skipUnfit?: boolean;
  /** In a folder, round the vision and audio towers beside a language model's decoder too. */
  towers?: boolean;
  /** Beside a GGUF, write those towers as an mmproj, perhaps of a given type. They are written unless this is false. */
  mmproj?: boolean | 'f32' | 'f16' | 'bf16';
  activations?: string;
  /** Fix the activations' scale by calibration. */
  staticActivations?: boolean;
  kv?: string;
  /** Its file may be an imatrix. */
  calibration?: TextChoice;
  /** How much time the method `auto` takes. */
  effort?: Effort;
  /** `paper` trains and calibrates for as long as the method's paper does. */
  schedule?: 'quick' | 'paper';
  transforms?: StageChoice[];
  allocator?: StageChoice;
  target?: StageChoice;
  outliers?: StageChoice;
  codebook?: StageChoice;
  scales?: StageChoice;
  rounding?: StageChoice;
  residual?: StageChoice;
  tuning?: StageChoice;
  /** The tensor, and the block in it, that the pictures of the result look into. */
  specimen?: { pattern?: string; row?: number; column?: number };
}

/** A recipe file may name what it is for too. */
export interface RecipeFields extends Recipe {
  model?: string;
  adapter?: string;
  out?: string;
}

export const BUDGET_KEYS = ['bits', 'size', 'fit'] as const;

export const hasBudget = (recipe: Recipe): boolean => BUDGET_KEYS.some((key) => recipe[key] !== undefined);

/** Spread over a recipe, it clears the way for a budget of any kind. */
export const NO_BUDGET = { bits: undefined, size: undefined, fit: undefined };

/** A recipe in layers: a file, fields that outrank it, and `KEY=VALUE` settings that outrank both. */
export interface RecipeRequest extends Recipe {
  recipe?: string;
  /** What the file holds in an editor, which may not be saved yet. */
  recipeText?: string;
  set?: string[];
}
