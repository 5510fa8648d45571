/** What a recipe would come to, and what other budgets would: sizes from headers, and KL too once there are scores. */

import { canRun, type Model } from '../../loading/model';
import { sum } from '../../methods/allocation/allocator';
import { footprintOf } from '../../plan/fit';
import { finishPlan, type ModelPlan, planFlat, summarizeItem } from '../../plan/model-plan';
import { menuOf } from '../../plan/targets';
import type { Allocation, Frontier, Outlook } from '../../protocol/allocation';
import { unlessRefused } from '../../protocol/errors';
import { NO_BUDGET, type RecipeRequest } from '../../protocol/recipe';
import { pause } from '../../tensor/matrix';
import { formatChoices } from '../choices';
import { predictKl } from '../../plan/prediction';
import { basisOf, findSession, type OpenRecipe, openRecipe, type Session } from './sessions';

const FRONTIER_STEPS = 12;
/** The curve bends most at its narrow end, so the steps grow. */
const STEP_GROWTH = 1.4;

/** Nothing, where Quantlens refuses: a recipe for plain floats has no menu, and a model that cannot be run no footprint. */
function ifPossible<Result>(compute: () => Result): Result | undefined {
  try {
    return compute();
  } catch (error) {
    return unlessRefused(error);
  }
}

const menuIn = ({ scheme, allocator }: OpenRecipe): string[] | undefined =>
  ifPossible(() => menuOf(scheme, allocator));

const canScore = (recipe: OpenRecipe): boolean => canRun(recipe.model) && !!menuIn(recipe);

const sessionOf = async (recipe: OpenRecipe, signal: AbortSignal): Promise<Session | undefined> =>
  canScore(recipe) ? findSession(recipe, signal) : undefined;

const outlookOf = ({ bitsPerWeight, output }: ModelPlan, kls?: number[]): Outlook => ({
  bitsPerWeight,
  bytes: output.bytes,
  predictedKl: kls && sum(kls),
});

export async function allocate(
  model: Model,
  request: RecipeRequest,
  signal: AbortSignal,
): Promise<Allocation> {
  const recipe = await openRecipe(model, request);
  const session = await sessionOf(recipe, signal);
  const planned = await finishPlan(recipe.flat, session?.scores);
  const { items, output, scheme, runner, problems } = planned;
  const kls = session && predictKl(model, session.forecast, items);
  return {
    ...outlookOf(planned, kls),
    runtime: runner.name,
    footprint: runner.memory && ifPossible(() => footprintOf(model, scheme, planned)),
    isAllocated: !!scheme.method.allocator,
    basis: canScore(recipe) ? basisOf(recipe) : undefined,
    scores: session ? (session.isExact ? 'exact' : 'approximate') : 'none',
    // A grid has a rate at every eighth of a bit.
    menu: (menuIn(recipe) ?? []).filter((name) => !/^grid\d+\.\d{2,}/.test(name)),
    tensors: items.flatMap((item, index) =>
      (item.outline ?? item.isPinned)
        ? {
            ...summarizeItem(item, output.bytesOf(item)),
            name: item.weight.name,
            predictedKl: kls?.[index],
            isPinned: !!item.isPinned,
          }
        : [],
    ),
    problems,
  };
}

/** With the pins as they are. */
export async function frontierOf(recipe: OpenRecipe, signal: AbortSignal): Promise<Frontier> {
  const { model, resolved, scheme, runtime } = recipe;
  const session = await sessionOf(recipe, signal);
  const usual = (await formatChoices(model, undefined, runtime.name)).map(
    ({ format, bytes, bitsPerWeight }) => ({
      format,
      bytes,
      bitsPerWeight,
      predictedKl: session?.usualKl[format],
    }),
  );
  if (!menuIn(recipe)) return { points: [], usual };

  const at = async (bits: number): Promise<Outlook> => {
    await pause(signal);
    const budgeted = { ...resolved, recipe: { ...resolved.recipe, ...NO_BUDGET, bits } };
    const planned = await finishPlan(await planFlat(model, budgeted, scheme.outputKind), session?.scores);
    return outlookOf(planned, session && predictKl(model, session.forecast, planned.items));
  };
  const least = await at(0.01);
  const most = await at(64);
  const points = [least];
  for (let step = 1; session && step < FRONTIER_STEPS; step++) {
    const share = (step / FRONTIER_STEPS) ** STEP_GROWTH;
    points.push(await at(least.bitsPerWeight + share * (most.bitsPerWeight - least.bitsPerWeight)));
  }
  return { points: [...points, most], usual };
}

export const frontier = async (
  model: Model,
  request: RecipeRequest,
  signal: AbortSignal,
): Promise<Frontier> => frontierOf(await openRecipe(model, request), signal);
