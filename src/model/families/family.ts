/** A family reads its config and picks its mixers. This file has what all of them share. */

import type { Architecture, Branch, Layer } from '../architecture';
import type { Config } from '../config';
import type { Embedding, Linear } from '../modules';
import type { Scope } from '../scope';

type Json = Record<string, unknown>;

/** A value of a GGUF's metadata, by its key without the architecture's name. */
export type ReadKey = (key: string) => unknown;

export interface Family {
  /** Those of its text models, and of any wrappers around one. A GGUF is read as the first. */
  modelTypes: string[];
  architecture: (config: Config) => Architecture;
  /** Without it, the family cannot be written as GGUF. */
  gguf?: {
    /** `general.architecture` */
    name: string;
    /** The class in transformers, without `ForCausalLM`. */
    className: string;
    /** The keys of config.json that a GGUF stands for, beyond or in place of Llama's. */
    config?: (read: ReadKey, common: Json) => Json;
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

export function headFor(root: Scope, embedding: Embedding, isTied: boolean): Linear {
  const head = root.linear('lm_head', 'output', embedding.shape);
  return isTied ? { ...head, name: embedding.name, weight: embedding.weight } : head;
}
