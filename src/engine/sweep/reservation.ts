/** The memory to reserve for one point of a sweep, from its plan. */

import type { Runnable } from '../../loading/network';
import type { Text } from '../../loading/text';
import { memoryOf, openJobs } from '../../plan/job';
import { memoryBudget } from '../../plan/machine';
import { runningMemory } from '../../plan/memory';
import { resolveRequest } from '../../plan/recipe-file';
import { outputKindOf } from '../../plan/scheme';
import type { EngineSettings } from '../../protocol/engine';
import type { RecipeRequest } from '../../protocol/recipe';

/** For what an allocator's choices add, and for Ray's own process beside the job. */
const HEADROOM = 1.1;

/** A plan holds less where there is less, so it is made for the largest node. Without one, that is taken to be like this machine. */
export async function memoryOfPoint(
  network: Runnable,
  evaluation: Text,
  recipe: RecipeRequest,
  settings: EngineSettings,
  mostBytes = memoryBudget(settings),
): Promise<number> {
  const { model } = network;
  const kind = await outputKindOf(model, recipe, await resolveRequest(recipe));
  const request = { ...recipe, path: model.path, out: kind === 'gguf' ? 'result.gguf' : 'result' };
  const memoryBytes = Math.floor(mostBytes / HEADROOM);
  const jobs = await openJobs(model, [request], { ...settings, device: 'cpu', memoryBytes });
  const needed = Math.max(...jobs.map(memoryOf), runningMemory(network, evaluation.sequences));
  // A node that holds the plan is not ruled out by the headroom.
  return Math.ceil(Math.max(needed, Math.min(HEADROOM * needed, mostBytes)));
}
