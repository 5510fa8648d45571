/** What a recipe takes of this machine at each effort, and what stands in its way. Headers are enough. */

import { modelWork } from '../../analysis/work';
import { countParameters, type Model } from '../../loading/model';
import { runnable } from '../../loading/network';
import { loadText, type Text } from '../../loading/text';
import { costs as runningCosts, countTokens } from '../../model/stream';
import { type OpenJob, openJobs } from '../../plan/job';
import { resolveRequest } from '../../plan/recipe-file';
import { ROUNDING_COST } from '../../plan/work';
import type { Costs, EffortPlan } from '../../protocol/allocation';
import type { EngineSettings } from '../../protocol/engine';
import { report, unlessRefused } from '../../protocol/errors';
import type { QuantizeRequest } from '../../protocol/jobs';
import { type Effort, EFFORTS, type TextChoice } from '../../protocol/recipe';
import { pause } from '../../tensor/matrix';
import { secondsFor } from '../../tensor/speed';
import { asOnlyMember, planOpenSet } from './opening';

/** Tokenizing takes longer than planning, and the page asks again after every edit. */
const texts = new WeakMap<Model, Map<string, Text>>();

async function textOf(
  model: Model,
  purpose: 'calibration' | 'evaluation',
  choice?: TextChoice,
): Promise<Text> {
  const known = texts.get(model) ?? new Map<string, Text>();
  const key = JSON.stringify([purpose, choice]);
  const text = known.get(key) ?? (await loadText(runnable(model), purpose, choice));
  texts.set(model, known.set(key, text));
  return text;
}

async function openWithText(
  model: Model,
  request: QuantizeRequest,
  settings: EngineSettings,
): Promise<OpenJob[]> {
  const { calibration } = (await resolveRequest(request)).recipe;
  // If the job needs a text that cannot be had, opening it says why.
  const text = await textOf(model, 'calibration', calibration).catch(unlessRefused);
  return openJobs(model, [request], settings, text);
}

export async function costsOf(
  model: Model,
  request: QuantizeRequest,
  settings: EngineSettings,
  signal: AbortSignal,
): Promise<Costs> {
  const own = (await resolveRequest(request)).preset.name;
  const variants: { method: string; effort?: Effort }[] = [
    ...(own === 'auto' ? [] : [{ method: own }]),
    ...EFFORTS.map((effort) => ({ method: 'auto', effort })),
  ];
  const efforts: EffortPlan[] = [];
  let replaces = false;
  for (const variant of variants) {
    await pause(signal);
    try {
      const jobs = await openWithText(model, { ...request, ...variant }, settings);
      const set = { model, members: jobs, written: new Map(), jobs };
      const plan = asOnlyMember(await planOpenSet(set, settings, signal));
      const { seconds, memoryBytes, device, problems } = plan;
      const diskBytes = plan.bytes + (plan.mmproj?.bytes ?? 0) + (plan.cacheBytes ?? 0);
      efforts.push({ ...variant, seconds, memoryBytes, diskBytes, device, problems });
      replaces ||= plan.replaces;
    } catch (error) {
      unlessRefused(error);
      efforts.push({ ...variant, problems: [{ severity: 'error', message: report(error).message }] });
    }
  }
  const measuringSeconds = await measuringWork(model, request).then(secondsFor, unlessRefused);
  return { out: request.out, replaces, efforts, measuringSeconds };
}

/** The usual file's importance pass and rounding; then the original and both files on the evaluation text. */
async function measuringWork(model: Model, request: QuantizeRequest): Promise<number> {
  const { architecture } = runnable(model);
  const { layers, head } = runningCosts(architecture);
  const evaluation = await textOf(model, 'evaluation');
  const calibration = await textOf(model, 'calibration', (await resolveRequest(request)).recipe.calibration);
  return (
    modelWork(architecture).forward * countTokens(calibration.sequences) +
    3 * ROUNDING_COST * countParameters(model.weights) +
    countTokens(evaluation.sequences) * (3 * layers + 4 * head)
  );
}
