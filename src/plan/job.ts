/** A job flows one way: it is opened, its model is scored, and then it is planned. This file opens and plans, and runs nothing. */

import path from 'node:path';

import { isGguf } from '../checkpoint/locate';
import { nameFormat } from '../formats/names';
import { type Model, sizeOf } from '../loading/model';
import { runnable } from '../loading/network';
import { loadText, type Text } from '../loading/text';
import { type Scores, sum } from '../methods/allocation/allocator';
import type { FisherScore } from '../methods/allocation/fisher';
import { countTokens } from '../model/stream';
import type { EngineSettings } from '../protocol/engine';
import { hasErrors, type Problem } from '../protocol/inspection';
import type { Destination, Plan, QuantizeRequest } from '../protocol/jobs';
import { plural } from '../protocol/wording';
import { secondsFor } from '../tensor/speed';
import { type SizedPlan, smallestAllocation } from './budget';
import { type CalibrationMemory, calibrationMemory, fitCalibration } from './calibration-memory';
import { memoryBudget } from './machine';
import { outputFisherMemory, runningMemory, scoringMemory } from './memory';
import {
  allocatorOf,
  commandOf,
  finishPlan,
  type FlatPlan,
  type ModelPlan,
  planFlat,
  summarizeItem,
} from './model-plan';
import { predictKl } from './prediction';
import { resolveRequest } from './recipe-file';
import { goesInBands, memoryProblems, roundingMemory } from './resources';
import { type JobWork, totalWork, withoutRunning, workOf } from './work';
import { planDevice } from './video-memory';

/** All that is known of a job before its model has been run. */
export interface OpenJob extends FlatPlan {
  destination: Destination;
  settings: EngineSettings;
  text?: Text;
  work: JobWork;
  /** What running the model takes. */
  runningBytes: number;
  calibrationNeeds?: CalibrationMemory;
}

export interface JobPlan extends ModelPlan, Pick<OpenJob, 'text' | 'settings' | 'calibrationNeeds'> {
  plan: Plan;
}

/** The requests differ only in format, budget and destination, so they share one text. */
export async function openJobs(
  model: Model,
  requests: readonly QuantizeRequest[],
  settings: EngineSettings,
  knownText?: Text,
): Promise<OpenJob[]> {
  const jobs: OpenJob[] = [];
  for (const request of requests)
    jobs.push(await openJob(model, request, settings, knownText ?? jobs.find(({ text }) => text)?.text));
  return jobs;
}

async function openJob(
  source: Model,
  request: QuantizeRequest,
  settings: EngineSettings,
  knownText?: Text,
): Promise<OpenJob> {
  const resolved = await resolveRequest(request);
  const destination = { ...request, out: path.resolve(request.out) };
  const flat = await planFlat(source, resolved, isGguf(destination.out) ? 'gguf' : 'folder');
  const { model, scheme, lasting, ofFormats, output } = flat;
  const job = { ...flat, destination, settings };
  const runsModel = (scheme.calibration ?? scheme.scoresFirst) && !scheme.imatrix;
  if (!runsModel || hasErrors([...lasting, ...ofFormats, ...output.problems]))
    return { ...job, work: withoutRunning(flat.items), runningBytes: 0 };

  const network = runnable(model);
  const text = knownText ?? (await loadText(network, 'calibration', scheme.recipe.calibration));
  const { sequences } = text;
  const calibrationNeeds =
    scheme.calibration === 'sequential'
      ? calibrationMemory(network.architecture, sequences, scheme.method, flat.items)
      : undefined;
  const runningBytes = Math.max(
    calibrationNeeds ? fitCalibration([calibrationNeeds], memoryBudget(settings)).bytes : 0,
    scheme.calibration === 'importance' ? runningMemory(network, sequences, 'activations') : 0,
    scheme.scoresFirst ? scoringMemory(network, sequences, scheme.method, settings) : 0,
    outputFisherMemory(network, sequences, scheme.method, settings),
  );
  // Work is weighed by the speeds of the device that will do it.
  const { estimate: work } = planDevice(settings.device, memoryOf({ ...flat, runningBytes }), () =>
    workOf(scheme, network.architecture, sequences, flat.items),
  );
  return { ...job, text, work, calibrationNeeds, runningBytes };
}

/** As far as it is known before an allocator has chosen formats. */
export const memoryOf = (job: FlatPlan & Pick<OpenJob, 'runningBytes'>): number =>
  Math.max(roundingMemory(job.items, goesInBands(job)), job.runningBytes);

/** What would stop the job whatever its scores, so that it stops before they are computed. */
export async function obstaclesToScoring(job: OpenJob): Promise<Problem[]> {
  const allocator = allocatorOf(job);
  const smallest = allocator && (await smallestAllocation(job.model, job.scheme, allocator, job));
  const { problems } = await assess(job, smallest ?? job);
  return [
    ...job.lasting,
    ...job.ofFormats,
    ...(smallest?.problems ?? []),
    ...job.output.problems,
    ...problems,
  ];
}

/** Without scores, as in a dry run, an allocator's choices only show the size. */
export async function planJob(job: OpenJob, scores?: Scores): Promise<JobPlan> {
  const { model, scheme, text, settings, calibrationNeeds } = job;
  const planned = await finishPlan(job, scores);
  const { items, output } = planned;
  const { memoryBytes, replaces, problems } = await assess(job, planned);
  const textName = scheme.recipe.calibration?.file ?? 'the bundled text';
  const placed =
    text && planDevice(job.settings.device, memoryOf(job), () => secondsFor(totalWork(job.work)));
  const shards = output.shardsAt?.(job.destination.out);
  const { allocator } = scheme.method;
  const isFisher = allocator && scheme.names.get(allocator) === 'fisher';
  const plan: Plan = {
    out: shards?.[0]?.out ?? job.destination.out,
    shards,
    format: scheme.format,
    allocated: !!(scheme.method.allocator ?? scheme.recipe.tensorTypes),
    activations: scheme.activations && nameFormat(scheme.activations),
    staticActivations: scheme.recipe.staticActivations,
    kv: scheme.kv && nameFormat(scheme.kv),
    method: scheme.preset.name,
    layout: output.layout,
    runtimes: planned.runtimes,
    command: commandOf(planned, job.destination.out),
    bitsPerWeight: planned.bitsPerWeight,
    bytes: output.bytes,
    sourceBytes: sizeOf(model),
    footprint: planned.footprint,
    predictedKl: scores && isFisher ? sum(predictKl(model, scores as Scores<FisherScore>, items)) : undefined,
    memoryBytes,
    device: placed?.device,
    seconds: placed?.estimate,
    calibration: scheme.imatrix ?? (text && `${plural(countTokens(text.sequences), 'token')} of ${textName}`),
    replaces,
    tensors: items.map((item) => summarizeItem(item, output.bytesOf(item))),
    problems: [...model.problems, ...planned.problems, ...problems, ...(placed?.problems ?? [])],
  };
  return { ...planned, plan, text, settings, calibrationNeeds };
}

/** Whether the source, the text, the machine and the destination will do. */
async function assess(
  { model, scheme, text, destination, settings, runningBytes }: OpenJob,
  { items, writer, output }: SizedPlan,
): Promise<Pick<Plan, 'memoryBytes' | 'replaces' | 'problems'>> {
  const memoryBytes = Math.max(roundingMemory(items, goesInBands({ writer, scheme })), runningBytes);
  const { replaces, obstacle } = await output.check(destination);
  const problems = [...(text?.problems ?? []), ...memoryProblems(model, memoryBytes, settings)];
  if (obstacle) problems.push({ severity: 'error', message: obstacle });
  if (model.weights.some(({ kind }) => kind === 'packed')) {
    problems.push({
      severity: 'warning',
      message: `${model.path} is quantized already, so the errors of both roundings add up. Start from the original if you have it.`,
    });
  }
  return { memoryBytes, replaces, problems };
}
