/** All that follows from a model and a recipe, wherever the result goes. It reads headers only. */

import { refuseUndecodable } from '../checkpoint/checkpoint';
import { bitsPer, type Model, nameParts, summarizeWeight } from '../loading/model';
import type { Allocator, Scores } from '../methods/allocation/allocator';
import { type Resolved, resolveRecipe } from '../methods/recipes/resolve';
import type { Scheme } from '../methods/recipes/scheme';
import type { Footprint } from '../protocol/fit';
import { area } from '../protocol/geometry';
import { hasErrors, type Problem } from '../protocol/inspection';
import type { OutputKind, PlannedTensor } from '../protocol/jobs';
import type { Runtime } from '../runtimes/runtime';
import { obstaclesToLoading, whereItRuns } from '../runtimes/verdicts';
import type { TensorPlan } from '../runtimes/writer';
import { assignFormats } from './assign';
import { allocate, givenIn, type SizedPlan, sizeUp } from './budget';
import { noteProblems, withDeclines } from './declines';
import { asksAboutMemory, footprintOf } from './fit';
import { contextProblems } from './fit-advice';
import { recipeProblems } from './obstacles';
import { withRoomFor } from './room';
import { menuProblems } from './runtime-menu';
import { makeScheme } from './scheme';
import { slowTypeProblems } from './targets';

export interface ModelPlan extends SizedPlan {
  model: Model;
  scheme: Scheme;
  /** Over the tensors that are given a format. */
  bitsPerWeight: number;
  runtimes: string;
  /** The runtime that was asked for, or else the first that loads the result. */
  runner: Runtime;
  footprint?: Footprint;
  problems: Problem[];
}

/** A model with the formats that its recipe names, before any allocator. */
export interface FlatPlan extends SizedPlan {
  model: Model;
  scheme: Scheme;
  /** What holds whatever an allocator chooses, and what holds for these formats alone. */
  lasting: Problem[];
  ofFormats: Problem[];
}

/** With the transforms that its preset has for its activations, where the runtime loads them. */
export async function planFlat(model: Model, resolved: Resolved, outputKind: OutputKind): Promise<FlatPlan> {
  const plain = await planAsResolved(model, resolved, outputKind);
  const { preset, recipe, hasUsualTransforms } = resolved;
  const { activations } = plain.scheme;
  if (!hasUsualTransforms || !activations || errorOf(plain)) return plain;

  const remarks: Problem[] = [];
  const withRemarks = (flat: FlatPlan): FlatPlan => ({ ...flat, lasting: [...flat.lasting, ...remarks] });
  for (const transforms of preset.transformsFor?.(activations) ?? []) {
    const fuller = await planAsResolved(model, resolveRecipe({ ...recipe, transforms }), outputKind);
    const obstacle = errorOf(fuller)?.message ?? whyNotUnasked(fuller);
    if (!obstacle) return withRemarks(fuller);
    const { method, names } = fuller.scheme;
    const stages = method.transforms.map((transform) => names.get(transform)).join(' and ');
    remarks.push({
      severity: 'warning',
      message: `${preset.name} would do less damage with ${stages}. ${obstacle}`,
    });
  }
  return withRemarks(plain);
}

const whyNotUnasked = ({ scheme: { recipe, method } }: FlatPlan): string | undefined =>
  !recipe.runtime && method.transforms.some(({ rotate }) => rotate)
    ? 'Not every runtime loads a rotation. Add --runtime vllm to have it.'
    : undefined;

const errorOf = ({ lasting, ofFormats }: FlatPlan): Problem | undefined =>
  [...lasting, ...ofFormats].find(({ severity }) => severity === 'error');

async function planAsResolved(given: Model, resolved: Resolved, outputKind: OutputKind): Promise<FlatPlan> {
  // A GGUF takes only the model's parameters, which are checked as they are matched.
  if (outputKind !== 'gguf') refuseUndecodable(given.weights);
  const { model, problems: remarks } = withRoomFor(given, resolved.method);
  const scheme = await makeScheme(model, resolved, outputKind);
  const assigned = assignFormats(model, scheme);
  const items = withDeclines(model, scheme, assigned.items);
  const ofRecipe = hasErrors(assigned.problems) ? [] : recipeProblems(model, scheme, items);
  const sized = await sizeUp(model, scheme, items);
  return {
    ...sized,
    model,
    scheme,
    lasting: [
      ...scheme.problems,
      ...remarks,
      ...assigned.problems,
      ...menuProblems(model, scheme, items),
      ...noteProblems(items, ({ declined }) => declined),
    ],
    ofFormats: [
      ...(assigned.fallbacks ?? []),
      ...ofRecipe,
      ...obstaclesToLoading(model, sized.writer, items, scheme),
    ],
  };
}

/** The allocator, unless there is none or the recipe has a fault that it could not mend. */
export const allocatorOf = (flat: FlatPlan): Allocator | undefined =>
  errorOf(flat) ? undefined : flat.scheme.method.allocator;

/** Without scores, an allocator's choices only show the size. */
export async function finishPlan(flat: FlatPlan, scores?: Scores): Promise<ModelPlan> {
  const { model, scheme } = flat;
  const allocator = allocatorOf(flat);
  const allocated = allocator && (await allocate(model, scheme, allocator, flat, scores));
  const { items, writer, output } = allocated ?? flat;
  // An allocator's formats fit, so nothing falls back; but each of them must suit the other stages.
  const ofFormats = allocated
    ? [
        ...allocated.problems,
        ...recipeProblems(model, scheme, items),
        ...obstaclesToLoading(model, writer, items, scheme),
        ...(scores ? slowTypeProblems(scheme, items) : []),
      ]
    : flat.ofFormats;
  const { bytes, parameters } = givenIn({ items, output });
  const { runtimes, runner, problems: ofRuntimes } = whereItRuns(model, writer, items, scheme);
  const footprint = asksAboutMemory(scheme.recipe)
    ? footprintOf(model, scheme, { items, output })
    : undefined;
  return {
    model,
    scheme,
    items,
    writer,
    output,
    runtimes,
    runner,
    footprint,
    bitsPerWeight: bitsPer(bytes, parameters),
    problems: [
      ...flat.lasting,
      ...ofFormats,
      ...output.problems,
      ...ofRuntimes,
      ...(footprint ? contextProblems(model, footprint) : []),
    ],
  };
}

/** The words that run the result, with the context and the cache that it was fitted to. */
export const commandOf = ({ runner, footprint }: ModelPlan, out: string): string[] => [
  ...runner.command(out),
  ...(footprint?.options ?? []),
];

export const planModel = async (
  model: Model,
  resolved: Resolved,
  outputKind: OutputKind,
): Promise<ModelPlan> => finishPlan(await planFlat(model, resolved, outputKind));

export function summarizeItem(
  { weight, name, outline, dtype, kept, note, declined = [] }: TensorPlan,
  bytes: number,
): PlannedTensor {
  const notes = note ? [note, ...declined] : declined;
  return {
    ...summarizeWeight(weight),
    name,
    format: outline ? nameParts(outline.parts) : dtype.toLowerCase(),
    quantized: !!outline,
    bytes,
    bitsPerWeight: bitsPer(bytes, area(weight.shape)),
    kept,
    notes: notes.length > 0 ? notes : undefined,
  };
}
