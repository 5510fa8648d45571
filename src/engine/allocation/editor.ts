/** What the allocation editor asks: scores, which is a job, and then any number of quick allocations from them. */

import type { Model } from '../../loading/model';
import { runnable } from '../../loading/network';
import { openWholeModel } from '../../loading/open';
import { loadText } from '../../loading/text';
import { type Allocator, type Scores, sum } from '../../methods/allocation/allocator';
import { fisherAllocator, type FisherScore } from '../../methods/allocation/fisher';
import { lossIn } from '../../methods/allocation/losses';
import type { Resolved } from '../../methods/recipes/resolve';
import type { Scheme } from '../../methods/recipes/scheme';
import { finishPlan, planFlat, summarizeItem } from '../../plan/model-plan';
import { resolveRequest } from '../../plan/recipe-file';
import { makeScheme, outputKindOf } from '../../plan/scheme';
import { menuOf } from '../../plan/targets';
import type { Allocation, AllocationRequest, Outlook } from '../../protocol/allocation';
import type { EngineSettings } from '../../protocol/engine';
import { area } from '../../protocol/geometry';
import { NO_BUDGET, type RecipeRequest } from '../../protocol/recipe';
import { parseSize } from '../../protocol/wording';
import type { TensorPlan } from '../../runtimes/writer';
import { pause } from '../../tensor/matrix';
import { keyOf, lookUp, remember } from '../cache/store';
import { type JobCall, Meter } from '../progress';
import { scoreModel, type ScoreNotes, scoringBasis, scoringCost } from './scoring';

const FRONTIER_POINTS = 12;

interface Session {
  basis: string;
  /** The keys of the allocator's own scores, and of Fisher's. */
  own: string;
  fisher: string;
}

/** A recipe with no allocator is `resolved` as it will be once it has a budget. */
async function openRecipe(
  model: Model,
  request: RecipeRequest,
): Promise<{ given: Resolved; resolved: Resolved; scheme: Scheme; allocator: Allocator; basis: string }> {
  const given = await resolveRequest(request);
  const resolved = given.method.allocator ? given : await resolveRequest({ ...request, allocator: 'fisher' });

  const scheme = await makeScheme(model, resolved, await outputKindOf(model, request, resolved));
  const { allocator = fisherAllocator.make({}) } = scheme.method;
  return {
    given,
    resolved,
    scheme,
    allocator,
    basis: keyOf(model.path, scoringBasis(scheme, allocator), scheme.recipe.calibration),
  };
}

export async function score(
  request: { path: string } & RecipeRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<{ study: string }> {
  const model = await openWholeModel(request.path);
  const [{ scheme, allocator, basis }, network] = [await openRecipe(model, request), runnable(model)];
  const text = await loadText(network, 'calibration', scheme.recipe.calibration);
  // Whatever chooses the formats, it is Fisher that predicts their KL.
  const predictor = { ...fisherAllocator.make({}), takes: allocator.takes };
  const listed = { ...scheme, recipe: { ...scheme.recipe, menu: menuOf(scheme, allocator) } };
  const meter = new Meter(
    scoringCost(allocator, network, text) +
      (scheme.names.get(allocator) === 'fisher' ? 0 : scoringCost(predictor, network, text)),
    call,
  );
  const own = await scoreModel(network, scheme, allocator, text, settings, meter);
  const fisher = await scoreModel(network, listed, predictor, text, settings, meter);
  const session: Session = { basis, own: own.key, fisher: fisher.key };
  return { study: (await remember(keyOf('session', session), () => Promise.resolve(session))).key };
}

interface Opened {
  study: string;
  basis: string;
  model: Model;
  scores: Scores;
  forecast: Scores<FisherScore>;
}

let opened: Opened | undefined;

async function reopen(path: string, study: string): Promise<Opened | undefined> {
  if (opened?.study === study) return opened;
  const session = (await lookUp<Session>(study))?.notes;
  const [own, fisher] = [
    session && (await lookUp<ScoreNotes>(session.own)),
    session && (await lookUp<ScoreNotes>(session.fisher)),
  ];
  if (!session || !own || !fisher) return undefined;
  return (opened = {
    study,
    basis: session.basis,
    model: await openWholeModel(path),
    scores: own.notes.scores,
    forecast: fisher.notes.scores as Scores<FisherScore>,
  });
}

/** Within a tensor, each band counts by its area. */
function predict({ model, forecast }: Opened, items: readonly TensorPlan[]): number[] {
  const parameterOf = new Map([...runnable(model).parameters].map(([name, weight]) => [weight, name]));
  return items.map(({ weight, outline }) => {
    const table = forecast[parameterOf.get(weight) ?? ''];
    return sum(
      outline && table
        ? outline.parts.map(
            ({ format, region }) => (lossIn(table, format, weight.shape) * area(region)) / area(weight.shape),
          )
        : [],
    );
  });
}

/** Nothing, if the recipe has changed so that the scores no longer hold. */
export async function reallocate(request: AllocationRequest): Promise<Allocation | undefined> {
  const known = await reopen(request.path, request.study);
  const { given, scheme, allocator, basis } = known ? await openRecipe(known.model, request) : {};
  if (!known || !given || !scheme || !allocator || basis !== known.basis) return undefined;
  const planned = await finishPlan(await planFlat(known.model, given, scheme.outputKind), known.scores);
  const { items, output, bitsPerWeight, problems } = planned;
  const [kls, { bits, size, overrides = [] }] = [predict(known, items), scheme.recipe];
  const menu = menuOf(scheme, allocator).filter((name) => !/^grid\d+\.\d{2,}/.test(name));
  return {
    bitsPerWeight,
    problems,
    overrides,
    menu,
    bytes: output.bytes,
    predictedKl: sum(kls),
    budget: { bits, size: typeof size === 'string' ? parseSize(size) : size },
    tensors: items.flatMap((item, index) =>
      (item.outline ?? item.isPinned)
        ? {
            ...summarizeItem(item, output.bytesOf(item)),
            name: item.weight.name,
            predictedKl: kls[index] ?? 0,
            isPinned: !!item.isPinned,
          }
        : [],
    ),
  };
}

/** From the smallest budget to the largest, with the pins as they are. */
export async function frontier(request: AllocationRequest, signal: AbortSignal): Promise<Outlook[]> {
  const known = await reopen(request.path, request.study);
  if (!known) return [];
  const { resolved, scheme } = await openRecipe(known.model, request);
  const at = async (bits: number): Promise<Outlook> => {
    await pause(signal);
    const recipe = { ...resolved.recipe, ...NO_BUDGET, bits };
    const flat = await planFlat(known.model, { ...resolved, recipe }, scheme.outputKind);
    const { bitsPerWeight, output, items } = await finishPlan(flat, known.scores);
    return { bitsPerWeight, bytes: output.bytes, predictedKl: sum(predict(known, items)) };
  };
  const [least, most] = [await at(0.01), await at(64)];
  const points = [least];
  for (let step = 1; step < FRONTIER_POINTS; step++)
    points.push(
      await at(least.bitsPerWeight + ((most.bitsPerWeight - least.bitsPerWeight) * step) / FRONTIER_POINTS),
    );
  return [...points, most];
}
