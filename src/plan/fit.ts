/** What a model takes of a machine's memory in a runtime, and so what a recipe's `fit` leaves for its weights. */

import { sum } from 'd3-array';

import { architectureOf, countParameters, type Model } from '../loading/model';
import type { AllocationProblem } from '../methods/allocation/allocator';
import type { Scheme } from '../methods/recipes/scheme';
import { type Architecture, branchesOf, isTied } from '../model/architecture';
import { badUsage } from '../protocol/errors';
import { type Footprint, type Overhead, USUAL_CONTEXT } from '../protocol/fit';
import { itemAt } from '../protocol/lists';
import type { Recipe } from '../protocol/recipe';
import type { RuntimeName } from '../protocol/runtimes';
import { bytesIn } from '../protocol/wording';
import { runtimeNamed } from '../runtimes';
import { kvCachesOf, type KvType, type MemoryModel } from '../runtimes/memory';
import type { Output, TensorPlan } from '../runtimes/writer';
import { type PlannedTarget, pricesIn, withFormatChoice } from './targets';

export function memoryModelOf(name: RuntimeName): MemoryModel {
  const { title, memory } = runtimeNamed(name);
  if (!memory)
    throw badUsage(
      `${title} runs a model a layer at a time, so it has no memory or context to fit. Name another runtime, or give a size.`,
    );
  return memory;
}

/** If the recipe names none: llama.cpp for a GGUF, and vLLM for a folder. */
export const runtimeServing = ({ recipe, outputKind }: Scheme): RuntimeName =>
  recipe.runtime ?? (outputKind === 'gguf' ? 'llama.cpp' : 'vllm');

export const asksAboutMemory = ({ fit, context, kvType }: Recipe): boolean =>
  (fit ?? context ?? kvType) !== undefined;

function kvTypesFor(architecture: Architecture, { kvTypes }: MemoryModel): KvType[] {
  const widths = kvCachesOf(architecture).flatMap(({ keyDim, valueDim }) => [keyDim, valueDim]);
  return kvTypes.filter(({ block = 1 }) => widths.every((width) => width % block === 0));
}

/** It reads the architecture alone, so headers are enough. */
export function overheadOf(
  architecture: Architecture,
  runtime: RuntimeName,
  asked: Pick<Recipe, 'context' | 'kvType' | 'kv'> = {},
): Overhead {
  const memory = memoryModelOf(runtime);
  const { title } = runtimeNamed(runtime);
  const types = kvTypesFor(architecture, memory);
  const names = types.map(({ name }) => name);
  const context = asked.context ?? Math.min(USUAL_CONTEXT, architecture.maxPositions);
  // A result that is calibrated for a cache in FP8 gets one.
  const calibrated = names.find((name) => name === asked.kv?.split(':')[0]);
  const kvType = asked.kvType?.toLowerCase() ?? calibrated ?? itemAt(names, 0);
  const type = types.find(({ name }) => name === kvType);
  if (!type) {
    const block = memory.kvTypes.find(({ name }) => name === kvType)?.block;
    const cause = block
      ? `A KV cache in ${kvType} needs heads whose width is a multiple of ${block}, and this model's is not.`
      : `${title} has no KV cache in "${kvType}".`;
    throw badUsage(`${cause} Choose one of: ${names.join(', ')}.`);
  }
  const kvBytes = sum(
    branchesOf(architecture),
    ({ mixer: { kvCache, recurrentState } }) =>
      (kvCache ? memory.kvBytes(kvCache, context, type, architecture) : 0) +
      (recurrentState ? memory.stateBytes(recurrentState) : 0),
  );
  return {
    runtime: title,
    context,
    kvType,
    kvTypes: names,
    kvBytes: Math.ceil(kvBytes),
    bufferBytes: Math.ceil(memory.bufferBytes(architecture, context)),
    basis: memory.basis,
    options: memory.options(context, type),
  };
}

export function withWeights(overhead: Overhead, weightBytes: number, limitBytes?: number): Footprint {
  const totalBytes = weightBytes + overhead.kvBytes + overhead.bufferBytes;
  const spareBytes = limitBytes === undefined ? undefined : limitBytes - totalBytes;
  return { ...overhead, weightBytes, totalBytes, limitBytes, spareBytes };
}

const isTiedEmbedding = (architecture: Architecture, { weight }: TensorPlan): boolean =>
  weight.module?.weight === architecture.embedding.weight && isTied(architecture);

export function footprintOf(
  model: Model,
  scheme: Scheme,
  { items, output }: { items: readonly TensorPlan[]; output: Output },
): Footprint {
  const { recipe } = scheme;
  const architecture = architectureOf(model);
  const runtime = runtimeServing(scheme);
  const memory = memoryModelOf(runtime);
  const copied = items.filter((item) => isTiedEmbedding(architecture, item) && memory.copiesTiedHead?.(item));
  const weightBytes = memory.expandsWeights
    ? 2 * countParameters(items.map(({ weight }) => weight))
    : output.bytes + sum(copied, (item) => output.bytesOf(item));
  const limitBytes = recipe.fit === undefined ? undefined : bytesIn(recipe.fit);
  return withWeights(overheadOf(architecture, runtime, recipe), weightBytes, limitBytes);
}

/** What an allocator pays. In a memory, a format that the runtime would hold twice costs twice its bytes. */
export function pricesFor(model: Model, scheme: Scheme): AllocationProblem['price'] {
  const price = pricesIn(scheme);
  if (scheme.recipe.fit === undefined) return price;
  const architecture = architectureOf(model);
  const memory = memoryModelOf(runtimeServing(scheme));
  return (target, choice) => {
    const { item } = target as PlannedTarget;
    const isCopied =
      isTiedEmbedding(architecture, item) && memory.copiesTiedHead?.(withFormatChoice(item, choice));
    return (isCopied ? 2 : 1) * price(target, choice);
  };
}
