/** The type of each matrix of a GGUF, from its header alone. */

import type { Checkpoint } from '../checkpoint/checkpoint';
import { badInput } from '../protocol/errors';

/** By name, in lower case. A file that is cut short after its header will do, but no part may be missing. */
export function storedTypes({ path, layout, weights, missing }: Checkpoint): Map<string, string> {
  if (layout !== 'gguf')
    throw badInput(`${path} is no GGUF model, so it has no GGUF types. Give a model's .gguf file.`);
  if (missing[0])
    throw badInput(
      `${missing[0].file} is missing, and has some of the types of ${path}. Keep all parts together.`,
    );
  const types = new Map<string, string>();
  for (const { name, dimensions, entries } of weights) {
    const [entry] = entries;
    if (!entry || dimensions.length < 2 || !name.endsWith('.weight')) continue;
    if (entry.unknownType !== undefined)
      throw badInput(
        `${path}: ${name} has the type ${entry.unknownType}, which only a fork of llama.cpp knows. Choose another file.`,
      );
    types.set(name, entry.ggml?.type ?? entry.dtype.toLowerCase());
  }
  return types;
}
