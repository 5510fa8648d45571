/** What a model takes of a machine's memory in a runtime, and so what a recipe's `fit` leaves for its weights. */

import { sum } from 'd3-array';

import { architectureOf, type Model } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import { type Architecture, branchesOf } from '../model/architecture';
import { badUsage } from '../protocol/errors';
import { type Footprint, type Overhead, USUAL_CONTEXT } from '../protocol/fit';
import { itemAt } from '../protocol/lists';
import type { Recipe } from '../protocol/recipe';
import { bytesIn } from '../protocol/wording';
import { mlxMemory, transformersMemory, vllmMemory } from '../runtimes/folder/memory';
import { llamaCppMemory } from '../runtimes/llama-cpp/memory';
import { kvCachesOf, type KvType, type MemoryModel } from '../runtimes/memory';
import type { Output, TensorPlan } from '../runtimes/writer';

const MEMORY_MODELS: Partial<Record<string, MemoryModel>> = {
  'llama.cpp': llamaCppMemory,
  vllm: vllmMemory,
  transformers: transformersMemory,
  mlx: mlxMemory,
};

export function memoryModelOf(runtime: string): MemoryModel {
  const memory = MEMORY_MODELS[runtime];
  if (!memory)
    throw badUsage(
      'Quantlens runs a model a layer at a time, so there is no memory to fit it to. Name another runtime, or give a size.',
    );
  return memory;
}

/** Without a name: llama.cpp for a GGUF, and vLLM for a folder. */
export const runtimeServing = ({ outputKind }: Scheme): string =>
  outputKind === 'gguf' ? 'llama.cpp' : 'vllm';

export const asksAboutMemory = ({ fit, context, kvType }: Recipe): boolean =>
  (fit ?? context ?? kvType) !== undefined;

function kvTypesFor(architecture: Architecture, { kvTypes }: MemoryModel): KvType[] {
  const widths = kvCachesOf(architecture).flatMap(({ keyDim, valueDim }) => [keyDim, valueDim]);
  return kvTypes.filter(({ block = 1 }) => widths.every((width) => width % block === 0));
}

/** It reads the architecture alone, so headers are enough. `runtime` is as a recipe names it. */
export function overheadOf(
  architecture: Architecture,
  runtime: string,
  asked: Pick<Recipe, 'context' | 'kvType'> = {},
): Overhead {
  const memory = memoryModelOf(runtime);
  const types = kvTypesFor(architecture, memory);
  const names = types.map(({ name }) => name);
  const context = asked.context ?? Math.min(USUAL_CONTEXT, architecture.maxPositions);
  const kvType = asked.kvType?.toLowerCase() ?? itemAt(names, 0);
  const type = types.find(({ name }) => name === kvType);
  if (!type) {
    const block = memory.kvTypes.find(({ name }) => name === kvType)?.block;
    const cause = block
      ? `A KV cache in ${kvType} needs heads whose width is a multiple of ${block}, and this model's is not.`
      : `${memory.runtime} has no KV cache in "${kvType}".`;
    throw badUsage(`${cause} Choose one of: ${names.join(', ')}.`);
  }
  const kvBytes = sum(
    branchesOf(architecture),
    ({ mixer: { kvCache, recurrentState } }) =>
      (kvCache ? memory.kvBytes(kvCache, context, type, architecture) : 0) +
      (recurrentState ? memory.stateBytes(recurrentState) : 0),
  );
  return {
    runtime: memory.runtime,
    context,
    kvType,
    kvTypes: names,
    kvBytes: Math.ceil(kvBytes),
    bufferBytes: Math.ceil(memory.bufferBytes(architecture, context, type)),
    basis: memory.basis,
  };
}

export function withWeights(overhead: Overhead, weightBytes: number, limitBytes?: number): Footprint {
  const totalBytes = weightBytes + overhead.kvBytes + overhead.bufferBytes;
  const spareBytes = limitBytes === undefined ? undefined : limitBytes - totalBytes;
  return { ...overhead, weightBytes, totalBytes, limitBytes, spareBytes };
}

export function footprintOf(
  model: Model,
  scheme: Scheme,
  { items, output }: { items: readonly TensorPlan[]; output: Output },
): Footprint {
  const { recipe } = scheme;
  const architecture = architectureOf(model);
  const runtime = runtimeServing(scheme);
  return withWeights(
    overheadOf(architecture, runtime, recipe),
    memoryModelOf(runtime).weightBytes?.(architecture, items, output) ?? output.bytes,
    recipe.fit === undefined ? undefined : bytesIn(recipe.fit),
  );
}
