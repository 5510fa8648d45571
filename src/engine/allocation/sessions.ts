/** The scores behind the Quantize page. Making them is a job; finding them again takes only a model and a recipe. */

import { nameFormat } from '../../formats/names';
import type { Model } from '../../loading/model';
import { runnable } from '../../loading/network';
import { openWholeModel } from '../../loading/open';
import { bundledText, loadText } from '../../loading/text';
import { type Allocator, type Scores, sum } from '../../methods/allocation/allocator';
import { fisherAllocator, type FisherScore } from '../../methods/allocation/fisher';
import { type Resolved, resolveRecipe } from '../../methods/recipes/resolve';
import type { Scheme } from '../../methods/recipes/scheme';
import { type FlatPlan, planFlat } from '../../plan/model-plan';
import { resolveRequest } from '../../plan/recipe-file';
import { makeScheme, outputKindOf } from '../../plan/scheme';
import { menuOf } from '../../plan/targets';
import type { RecipeOnModel } from '../../protocol/allocation';
import type { EngineSettings } from '../../protocol/engine';
import type { RecipeRequest, TextChoice } from '../../protocol/recipe';
import { whereItRuns } from '../../runtimes/verdicts';
import type { Runtime } from '../../runtimes/runtime';
import { digestFile, digestOf, isDigested } from '../cache/digest';
import { keyOf, lookUp, remember } from '../cache/store';
import { formatChoices } from '../choices';
import { type JobCall, Meter } from '../progress';
import { fetchIfRemote } from '../quantize/fetching';
import { predictKl } from '../../plan/prediction';
import { menuBasis, scoreModel, type ScoreNotes, scoringCost } from './scoring';

export interface OpenRecipe {
  model: Model;
  /** The recipe as it is written, before any allocator. */
  flat: FlatPlan;
  runtime: Runtime;
  /** A recipe with no allocator is `resolved` as it will be once it has a budget, and so is its `scheme`. */
  resolved: Resolved;
  scheme: Scheme;
  allocator: Allocator;
}

export async function openRecipe(model: Model, request: RecipeRequest): Promise<OpenRecipe> {
  const given = await resolveRequest(request);
  const flat = await planFlat(model, given, await outputKindOf(model, request, given));
  const resolved = given.method.allocator ? given : await resolveRequest({ ...request, allocator: 'fisher' });
  const scheme = await makeScheme(model, resolved, flat.scheme.outputKind);
  const { allocator = fisherAllocator.make({}) } = scheme.method;
  const { runner } = whereItRuns(flat.model, flat.writer, flat.items, flat.scheme);
  return { model, flat, runtime: runner, resolved, scheme, allocator };
}

/** An imatrix is no text to run the model on. */
const textOf = ({ imatrix, recipe }: Scheme): TextChoice | undefined =>
  imatrix ? undefined : recipe.calibration;

const menuBasisOf = ({ scheme, allocator, runtime }: OpenRecipe): string =>
  keyOf(runtime.name, menuBasis(scheme, allocator));

/** Equal for recipes of one model that take the same scores. */
export const basisOf = (recipe: OpenRecipe): string =>
  keyOf(menuBasisOf(recipe), recipe.allocator.basis, textOf(recipe.scheme));

/** Where a session is filed: for the recipe's own text, and for any. */
async function keysOf(
  recipe: OpenRecipe,
  signal: AbortSignal,
): Promise<{ exact: string; approximate: string }> {
  const weights = await digestOf(recipe.model, signal);
  const text = await digestFile(textOf(recipe.scheme)?.file ?? bundledText('calibration'), signal);
  return {
    exact: keyOf('session', weights, basisOf(recipe), text),
    approximate: keyOf('session', weights, menuBasisOf(recipe)),
  };
}

interface SessionNotes {
  /** The keys of the allocator's own scores, and of Fisher's. */
  own: string;
  fisher: string;
  usualKl: Session['usualKl'];
}

export interface Session {
  isExact: boolean;
  scores: Scores;
  forecast: Scores<FisherScore>;
  /** What is predicted for each of the runtime's usual formats. */
  usualKl: Partial<Record<string, number>>;
}

export async function score(
  request: RecipeOnModel & { downloads?: boolean },
  settings: EngineSettings,
  call: JobCall,
): Promise<object> {
  const problems = request.downloads ? await fetchIfRemote(request, call) : [];
  await scoreRecipe(await openRecipe(await openWholeModel(request.path), request), settings, call);
  return { problems };
}

export async function scoreRecipe(
  recipe: OpenRecipe,
  settings: EngineSettings,
  call: JobCall,
): Promise<void> {
  const { model, scheme, allocator } = recipe;
  const network = runnable(model);
  const text = await loadText(network, 'calibration', textOf(scheme));
  const fisher = fisherAllocator.make({});
  // Whatever chooses the formats, it is Fisher that predicts their KL.
  const isFisher = scheme.names.get(allocator) === 'fisher';
  const predictor = isFisher
    ? allocator
    : { ...(fisher.among?.(scheme.method) ?? fisher), takes: allocator.takes };
  const listed = { ...scheme, recipe: { ...scheme.recipe, menu: menuOf(scheme, allocator) } };
  const usual = await usualFiles(recipe);
  // The usual formats take the same Fisher, and only their own rounding.
  const stages = [allocator, ...(isFisher ? [] : [predictor]), { cost: { tokens: fisher.cost?.tokens } }];
  const work = sum(stages.map((stage) => scoringCost(stage, network, text)));
  const meter = new Meter(work, call);
  const notes = await meter.stage({ name: 'scoring', work }, async (): Promise<SessionNotes> => {
    const own = await scoreModel(network, scheme, allocator, text, settings, meter);
    const predicted = await scoreModel(network, listed, predictor, text, settings, meter);
    const plain = usual && (await scoreModel(network, usual.scheme, fisher, text, settings, meter));
    const forecast = plain?.notes.scores as Scores<FisherScore>;
    const kls = (usual?.plans ?? []).map(({ scheme: { format }, items }): [string, number] => [
      format,
      sum(predictKl(model, forecast, items)),
    ]);
    return { own: own.key, fisher: predicted.key, usualKl: Object.fromEntries(kls) };
  });
  for (const key of Object.values(await keysOf(recipe, call.signal)))
    await remember(key, () => Promise.resolve(notes));
}

/** They are rounded otherwise than the recipe, and to formats that its menu may lack, so they have scores of their own. */
async function usualFiles({
  model,
  runtime: { name: runtime, writer },
}: OpenRecipe): Promise<{ plans: FlatPlan[]; scheme: Scheme } | undefined> {
  const plans: FlatPlan[] = [];
  for (const { format } of await formatChoices(model, undefined, runtime))
    plans.push(await planFlat(model, resolveRecipe({ format, runtime }), writer.outputKind));
  const parts = plans.flatMap(({ items }) => items.flatMap(({ outline }) => outline?.parts ?? []));
  const menu = [...new Set([...new Set(parts.map(({ format }) => format))].map(nameFormat))];
  if (menu.length < 2) return undefined;
  const resolved = resolveRecipe({ runtime, allocator: 'fisher', menu });
  return { plans, scheme: await makeScheme(model, resolved, writer.outputKind) };
}

/** The scores of a large model take a while to parse, and a slider asks for the same ones many times a second. */
let last: { key: string; session: Session } | undefined;

/** It reads no weights, so a model that has never been hashed has no session. */
export async function findSession(recipe: OpenRecipe, signal: AbortSignal): Promise<Session | undefined> {
  if (!(await isDigested(recipe.model))) return undefined;
  const { exact, approximate } = await keysOf(recipe, signal);
  for (const key of [exact, approximate]) {
    if (last?.key === key) return last.session;
    const notes = (await lookUp<SessionNotes>(key))?.notes;
    const own = notes && (await lookUp<ScoreNotes>(notes.own));
    const fisher = notes?.fisher === notes?.own ? own : notes && (await lookUp<ScoreNotes>(notes.fisher));
    if (!notes || !own || !fisher) continue;
    const forecast = fisher.notes.scores as Scores<FisherScore>;
    last = {
      key,
      session: { isExact: key === exact, scores: own.notes.scores, forecast, usualKl: notes.usualKl },
    };
    return last.session;
  }
  return undefined;
}
