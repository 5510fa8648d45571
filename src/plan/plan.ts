/** What a job would do, and all that stands in its way, before it starts. */

import os from 'node:os';
import path from 'node:path';

import { refuseUndecodable, sumBytes } from '../checkpoint/checkpoint';
import { isGguf } from '../checkpoint/locate';
import type { Scores } from '../methods/allocation/allocator';
import { sequentialCost } from '../methods/calibration/sequential';
import type { Resolved } from '../methods/recipes/resolve';
import { workOfStage } from '../methods/stages';
import { costs, countTokens, type Sequence } from '../model/stream';
import type { EngineSettings } from '../protocol/engine';
import { area } from '../protocol/geometry';
import { hasErrors, type Problem } from '../protocol/inspection';
import type { OutputKind, Plan, PlannedTensor, QuantizeRequest } from '../protocol/jobs';
import { plural } from '../protocol/wording';
import { allocate, givenIn, type SizedPlan } from './budget';
import { planGgufFile } from '../runtimes/llama-cpp/writer';
import { bitsPer, type Model, nameParts, openWholeModel, summarizeWeight } from '../loading/model';
import { goesInBands } from '../engine/quantize/rounding';
import { backwardMemory, sequentialMemory } from './memory';
import { runnable } from '../loading/network';
import { loadText, type Text } from '../loading/text';
import { assignFormats } from './assign';
import type { TensorPlan } from './folder-formats';
import { planFolder } from '../runtimes/folder/writer';
import { recipeProblems } from './obstacles';
import type { Output } from '../runtimes/output';
import { memoryProblems, roundingMemory, secondsFor } from './resources';
import { makeScheme, resolveRequest, type Scheme } from './scheme';
import { madeRoomIn } from './bases';

/** All that follows from a model and a recipe, wherever the result goes. */
export interface ModelPlan {
  model: Model;
  scheme: Scheme;
  items: TensorPlan[];
  output: Output;
  /** Over the tensors that are given a format. */
  bitsPerWeight: number;
  problems: Problem[];
}

export interface JobPlan extends ModelPlan {
  plan: Plan;
  text?: Text;
  /** In weights times tokens. */
  calibrationWork: number;
  /** If the walk's activations do not all fit: how much of them stays in memory. */
  streamBytes?: number;
}

export async function planModel(
  given: Model,
  resolved: Resolved,
  outputKind: OutputKind,
  scores?: Scores,
): Promise<ModelPlan> {
  // A GGUF takes only the model's parameters, which are checked as they are matched.
  if (outputKind !== 'gguf') refuseUndecodable(given.weights);
  const { model, problems: remarks } = madeRoomIn(given, resolved.method);
  const scheme = await makeScheme(model, resolved, outputKind);
  const sizeUp = async (items: TensorPlan[]): Promise<SizedPlan> => ({
    items,
    output:
      outputKind === 'gguf' ? await planGgufFile(model, items, scheme) : planFolder(model, items, scheme),
  });
  const { items, problems: unassignable } = assignFormats(model, scheme);
  const flat = {
    ...(await sizeUp(items)),
    problems: hasErrors(unassignable) ? [] : recipeProblems(model, scheme, items),
  };

  const { allocator } = scheme.method;
  const sized =
    allocator && !hasErrors([...unassignable, ...flat.problems])
      ? await allocate(model, scheme, allocator, flat, sizeUp, scores)
      : undefined;
  const { bytes, parameters } = givenIn(sized ?? flat);
  // An allocator's formats fit, so nothing falls back; but each of them must suit the other stages.
  const problems = sized
    ? [
        ...unassignable.filter(() => outputKind !== 'gguf'),
        ...sized.problems,
        ...recipeProblems(model, scheme, sized.items),
      ]
    : [...unassignable, ...flat.problems];
  const { output } = sized ?? flat;
  return {
    model,
    scheme,
    output,
    items: sized?.items ?? items,
    bitsPerWeight: bitsPer(bytes, parameters),
    problems: [...scheme.problems, ...remarks, ...problems, ...output.problems],
  };
}

export async function prepare(
  request: QuantizeRequest,
  settings: EngineSettings,
  scores?: Scores,
): Promise<JobPlan> {
  const resolved = await resolveRequest(request);
  const out = path.resolve(request.out);
  const planned = await planModel(
    await openWholeModel(request.path),
    resolved,
    isGguf(out) ? 'gguf' : 'folder',
    scores,
  );
  const { model, scheme, items, output, bitsPerWeight } = planned;
  const { replaces, obstacle } = await output.check({ ...request, out });

  const runs = (scheme.calibration ?? scheme.studies) && !scheme.imatrix && !hasErrors(planned.problems);
  const network = runs ? runnable(model) : undefined;
  const text = network && (await loadText(network, 'calibration', scheme.recipe.calibration));
  const tokens = countTokens(text?.sequences ?? []);
  const calibrationWork = network
    ? workOf(scheme, costs(network.architecture).layers, text?.sequences ?? [])
    : 0;
  const { fixed = 0, streams = 0 } =
    network && text && scheme.calibration ? sequentialMemory(network, text.sequences, scheme.method) : {};
  const room = Math.max(0, (settings.memoryBytes ?? os.totalmem() / 2) - fixed);
  const streamBytes = streams > room ? room : undefined;
  const memoryBytes = Math.max(
    roundingMemory(items, goesInBands(scheme)),
    fixed + (streamBytes ?? streams),
    network && text && scheme.studies ? backwardMemory(network, text.sequences, settings) : 0,
  );
  const problems = [
    ...model.problems,
    ...planned.problems,
    ...(text?.problems ?? []),
    ...memoryProblems(model, memoryBytes, settings),
  ];
  if (obstacle) problems.push({ severity: 'error', message: obstacle });
  if (model.weights.some(({ kind }) => kind === 'packed')) {
    problems.push({
      severity: 'warning',
      message: `${model.path} is quantized already, so the errors of both roundings add up. Start from the original if you have it.`,
    });
  }
  const plan: Plan = {
    out,
    format: scheme.format,
    allocated: !!scheme.method.allocator,
    method: scheme.preset.name,
    layout: output.layout,
    runtimes: output.runtimes,
    bitsPerWeight,
    bytes: output.bytes,
    sourceBytes: sumBytes(model.files),
    memoryBytes,
    seconds: text && secondsFor(calibrationWork),
    calibration:
      scheme.imatrix ??
      (text && `${plural(tokens, 'token')} of ${scheme.recipe.calibration?.file ?? 'the bundled text'}`),
    replaces,
    tensors: items.map((item) => summarizeItem(item, output.bytesOf(item))),
    problems,
  };
  return { ...planned, plan, text, calibrationWork, streamBytes };
}

/** Fisher is a pass forwards and two back, through the head as well. */
const FISHER_COST = { passes: 3.8 };

export function workOf(
  { calibration, studies, method }: Scheme,
  weights: number,
  text: readonly Sequence[],
): number {
  const studying = workOfStage(method.allocator ?? (studies ? { cost: FISHER_COST } : {}), text);
  const training = [
    method.tuning ?? {},
    ...method.transforms.map(({ cost }) => ({ cost: { sequences: cost?.sequences } })),
  ];
  const walking = training.reduce(
    (sum, stage) => sum + workOfStage(stage, text),
    sequentialCost(method, text),
  );
  return weights * (studying + (calibration === 'walk' ? walking : calibration ? countTokens(text) : 0));
}

export function summarizeItem(
  { weight, name, outline, dtype, kept, note }: TensorPlan,
  bytes: number,
): PlannedTensor {
  const format = outline ? nameParts(outline.parts) : dtype.toLowerCase();
  return {
    ...summarizeWeight(weight),
    name,
    format,
    quantized: !!outline,
    bytes,
    bitsPerWeight: bitsPer(bytes, area(weight.shape)),
    kept,
    notes: note ? [note] : undefined,
  };
}
