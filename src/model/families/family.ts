/** A family reads its config and picks its mixers. This file has what all of them share. */

import type { Architecture, Branch, Layer } from '../architecture';
import { type Config, MOST_REPEATS } from '../config';
import type { Embedding, Linear } from '../modules';
import type { Scope } from '../scope';

type Json = Record<string, unknown>;

/** A value of a GGUF's metadata, by its key without the architecture's name. */
export type ReadKey = (key: string) => unknown;

/** How transformers stacks a family's experts, where that is not the usual way. */
export interface Stacking {
  /** It stacks only matrices that are called `w1`, `w3` and `w2`. */
  isNumbered?: boolean;
  /** It loads the experts only as stacks. */
  isRequired?: boolean;
  /** Its stacks are [experts, in, out], with the columns of gate and up in turn. */
  isInterleaved?: boolean;
  /** What releases call the block that it saves as `mlp`. */
  publishedBlock?: string;
}

export interface Family {
  /** Those of its text models, and of any wrappers around one. A GGUF is read as the first. */
  modelTypes: string[];
  /** From the text model's config, and the one around it, which is the same if there is no wrapper. */
  architecture: (config: Config, wrapper: Config) => Architecture;
  stacking?: Stacking;
  /** Without it, the family cannot be written as GGUF. */
  gguf?: {
    /** `general.architecture` */
    name: string;
    /** If llama.cpp has another for its mixtures of experts. */
    nameWithExperts?: string;
    /** The class in transformers, without `ForCausalLM`. */
    className: string;
    /** The rope scalings that llama.cpp takes for it as one tensor, with a factor for each frequency. */
    ropesAsFactors?: string[];
    /** Whether it takes LongRoPE's two tensors, and if so, whether the metadata names that scaling. */
    longRope?: 'named' | 'implied';
    /** The keys of config.json that a GGUF stands for, beyond or in place of Llama's. */
    config?: (read: ReadKey, common: Json, hasTensor: (name: string) => boolean) => Json;
  };
}

/** `count` layers, named `PATH.0`, `PATH.1`, ... They are numbered in the model from `first` on. */
export function layersAt(
  scope: Scope,
  path: string,
  count: number,
  branches: (layer: Scope, index: number) => Branch[],
  first = 0,
): Layer[] {
  return Array.from({ length: count }, (_, index) => {
    const layer = scope.within(`${path}.${index}`, { layer: first + index });
    return { prefix: layer.prefix, branches: branches(layer, index) };
  });
}

export const float = (value?: number): { float: number } | undefined =>
  value === undefined ? undefined : { float: value };

/** For a key that a GGUF lists layer by layer: what the first mixer of each that has it says, or else zero. */
export const perLayer = (layers: readonly Layer[], key: string): Int32Array =>
  Int32Array.from(layers, ({ branches }) =>
    Number(branches.map(({ mixer }) => mixer.hyperparameters[key]).find(Boolean) ?? 0),
  );

/** The same from a GGUF, which may give one value for all. */
export function readPerLayer(read: ReadKey, key: string): number[] {
  const value = read(key);
  const layers = Math.min(Number(read('block_count')), MOST_REPEATS) || 0;
  return Array.from({ length: layers }, (_, layer) => Number(Array.isArray(value) ? value[layer] : value));
}

/** The share of a head that a GGUF rotates. Without the key, llama.cpp rotates all of it. */
export const partialRotaryOfGguf = (read: ReadKey, { head_dim: headDim }: Json): Json => ({
  partial_rotary_factor: Number(read('rope.dimension_count') ?? headDim) / Number(headDim),
});

export function headFor(root: Scope, embedding: Embedding, isTied: boolean): Linear {
  const head = root.linear('lm_head', 'output', embedding.shape);
  return isTied ? { ...head, name: embedding.name, weight: embedding.weight } : head;
}
