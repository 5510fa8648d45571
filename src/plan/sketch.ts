/**
 * A model with one expert standing for all those of its stack. Experts are alike in all that a plan
 * reads, so this plans in a hundredth of the time. It is for pickers, which size dozens of recipes.
 */

import { rollup, sum } from 'd3-array';

import {
  architectureOf,
  bitsPer,
  canRun,
  countParameters,
  type Model,
  type ModelWeight,
} from '../loading/model';
import type { Resolved } from '../methods/recipes/resolve';
import type { Layer } from '../model/architecture';
import { nameStack } from '../protocol/experts';
import { area } from '../protocol/geometry';
import type { OutputKind } from '../protocol/jobs';
import { packedFolder } from '../runtimes/folder/writer';
import type { TensorPlan } from '../runtimes/writer';
import { allocatorOf, finishPlan, type ModelPlan, planFlat } from './model-plan';
import { menuOf } from './targets';

/** A model with fewer matrices than this is quick to plan as it is. */
const MANY_WEIGHTS = 2000;

export interface Sketch {
  model: Model;
  /** How many weights each one stands for. */
  countOf: (weight: ModelWeight) => number;
}

const isShown = ({ expert = 0 }: { expert?: number } = {}): boolean => expert === 0;

export function sketchOf(model: Model, manyWeights = MANY_WEIGHTS): Sketch {
  if (model.weights.length < manyWeights) return { model, countOf: () => 1 };
  const stackOf = ({ name, place }: ModelWeight): string | undefined =>
    place?.expert === undefined ? undefined : nameStack(name, place.expert, '*');
  const counts = rollup(model.weights, ({ length }) => length, stackOf);
  return {
    model: {
      ...model,
      weights: model.weights.filter(({ place }) => isShown(place)),
      architecture: canRun(model) ? thinArchitecture(model) : model.architecture,
    },
    countOf: (weight) => (weight.place?.expert === undefined ? 1 : (counts.get(stackOf(weight)) ?? 1)),
  };
}

function thinArchitecture(model: Model): Model['architecture'] {
  const { layers, draft, ...rest } = architectureOf(model);
  return {
    ...rest,
    layers: layers.map(thinLayer),
    draft: draft && { ...draft, layers: draft.layers.map(thinLayer) },
  };
}

const thinLayer = (layer: Layer): Layer => ({
  ...layer,
  branches: layer.branches.map((branch) => ({
    ...branch,
    mixer: {
      ...branch.mixer,
      modules: branch.mixer.modules.filter(isShown),
      sites: branch.mixer.sites.filter(isShown),
    },
    sites: branch.sites.filter(isShown),
  })),
});

export type SketchedPlan = Pick<ModelPlan, 'scheme' | 'items' | 'runtimes' | 'problems' | 'bitsPerWeight'> & {
  layout: string;
  /** Short by the other experts' entries in the header: about a thousandth. */
  bytes: number;
  /** Whether an allocator that mixes formats within tensors is still to change the size. */
  isUnsized: boolean;
};

/** Above this, an allocator's choice among every row or tile of a model takes too long for a picker. */
const MANY_PARAMETERS = 5e7;

export async function planSketch(
  { model, countOf }: Sketch,
  resolved: Resolved,
  outputKind: OutputKind,
): Promise<SketchedPlan> {
  const flat = await planFlat(model, resolved, outputKind);
  const allocator = allocatorOf(flat);
  const skipsAllocator = allocator && countParameters(model.weights) > MANY_PARAMETERS;
  // This throws if the menu does not suit it.
  if (skipsAllocator) menuOf(flat.scheme, allocator);
  const unallocated = { ...flat.scheme, method: { ...flat.scheme.method, allocator: undefined } };
  const { runtimes, problems, output } = await finishPlan(
    skipsAllocator ? { ...flat, scheme: unallocated } : flat,
  );
  const isUnsized = !!(skipsAllocator && allocator.splits);

  // A folder holds a stack that stays in floats as one tensor, which is counted whole already. MLX's are made of the items.
  const isWhole = ({ weight, outline }: TensorPlan): boolean =>
    outputKind === 'folder' && output.layout !== 'mlx' && !!weight.stack && !outline;
  const others = sum(flat.items, (item) =>
    isWhole(item) ? 0 : (countOf(item.weight) - 1) * flat.output.bytesOf(item),
  );
  const given = flat.items.filter(({ kept }) => !kept);
  return {
    scheme: flat.scheme,
    items: flat.items,
    runtimes: isUnsized ? packedFolder.audience : runtimes,
    problems,
    isUnsized,
    layout: output.layout,
    // An allocator changes the other experts by as much as the rest.
    bytes: Math.round(output.bytes * (1 + others / flat.output.bytes)),
    bitsPerWeight: bitsPer(
      sum(given, (item) => countOf(item.weight) * flat.output.bytesOf(item)),
      sum(given, ({ weight }) => countOf(weight) * area(weight.shape)),
    ),
  };
}
