/** What a job would do, and all that stands in its way, before it starts. */

import os from 'node:os';
import path from 'node:path';

import { sumBytes } from '../../checkpoint/checkpoint';
import { isGguf } from '../../checkpoint/locate';
import type { Scores } from '../../methods/allocation/allocator';
import { costPerWeight } from '../../methods/calibration/walk';
import type { Resolved } from '../../methods/recipes/resolve';
import { workOfStage } from '../../methods/stages';
import { costs, countTokens, type Sequence } from '../../model/stream';
import type { EngineSettings } from '../../protocol/engine';
import { area } from '../../protocol/geometry';
import { hasErrors, type Problem } from '../../protocol/inspection';
import type { Container, Plan, PlannedTensor, QuantizeRequest } from '../../protocol/jobs';
import { plural } from '../../protocol/wording';
import { allocate, givenIn, type Laid } from '../allocation/budget';
import { planGgufFile } from '../gguf/output';
import { bitsPer, type Model, nameParts, openWholeModel, summarizeWeight } from '../model';
import { goesInBands } from '../rounding';
import { studyMemory, walkingMemory } from '../running/memory';
import { runnable } from '../running/network';
import { loadText, type Text } from '../running/text';
import { allot } from './allot';
import type { Item } from './allotment';
import { planFolder } from './folder';
import { recipeProblems } from './obstacles';
import type { Output } from './output';
import { memoryProblems, roundingMemory, secondsFor } from './resources';
import { makeScheme, resolveRequest, type Scheme } from './scheme';
import { madeRoomIn } from './shapes';

/** All that follows from a model and a recipe, wherever the result goes. */
export interface Design {
  model: Model;
  scheme: Scheme;
  items: Item[];
  output: Output;
  /** Over the tensors that are given a format. */
  bitsPerWeight: number;
  problems: Problem[];
}

export interface Prepared extends Design {
  plan: Plan;
  text?: Text;
  /** In weights times tokens. */
  calibrationWork: number;
  /** If the walk's activations do not all fit: how much of them stays in memory. */
  streamBytes?: number;
}

export async function design(
  given: Model,
  resolved: Resolved,
  container: Container,
  scores?: Scores,
): Promise<Design> {
  const { model, problems: remarks } = madeRoomIn(given, resolved.method);
  const scheme = await makeScheme(model, resolved, container);
  const lay = async (items: Item[]): Promise<Laid> => ({
    items,
    output:
      container === 'gguf' ? await planGgufFile(model, items, scheme) : planFolder(model, items, scheme),
  });
  const { items, problems: allotted } = allot(model, scheme);
  const flat = {
    ...(await lay(items)),
    problems: hasErrors(allotted) ? [] : recipeProblems(model, scheme, items),
  };

  const { allocator } = scheme.method;
  const laid =
    allocator && !hasErrors([...allotted, ...flat.problems])
      ? await allocate(model, scheme, allocator, flat, lay, scores)
      : undefined;
  const { bytes, parameters } = givenIn(laid ?? flat);
  // An allocator's formats fit, so nothing falls back; but each of them must suit the other stages.
  const problems = laid
    ? [
        ...allotted.filter(() => container !== 'gguf'),
        ...laid.problems,
        ...recipeProblems(model, scheme, laid.items),
      ]
    : [...allotted, ...flat.problems];
  const { output } = laid ?? flat;
  return {
    model,
    scheme,
    output,
    items: laid?.items ?? items,
    bitsPerWeight: bitsPer(bytes, parameters),
    problems: [...scheme.problems, ...remarks, ...problems, ...output.problems],
  };
}

export async function prepare(
  request: QuantizeRequest,
  settings: EngineSettings,
  scores?: Scores,
): Promise<Prepared> {
  const resolved = await resolveRequest(request);
  const out = path.resolve(request.out);
  const designed = await design(
    await openWholeModel(request.path),
    resolved,
    isGguf(out) ? 'gguf' : 'folder',
    scores,
  );
  const { model, scheme, items, output, bitsPerWeight } = designed;
  const { replaces, obstacle } = await output.check({ ...request, out });

  const runs = (scheme.calibration ?? scheme.studies) && !scheme.imatrix && !hasErrors(designed.problems);
  const network = runs ? runnable(model) : undefined;
  const text = network && (await loadText(network, 'calibration', scheme.recipe.calibration));
  const tokens = countTokens(text?.sequences ?? []);
  const calibrationWork = network
    ? workOf(scheme, costs(network.architecture).layers, text?.sequences ?? [])
    : 0;
  const { fixed = 0, streams = 0 } =
    network && text && scheme.calibration ? walkingMemory(network, text.sequences, scheme.method) : {};
  const room = Math.max(0, (settings.memoryBytes ?? os.totalmem() / 2) - fixed);
  const streamBytes = streams > room ? room : undefined;
  const memoryBytes = Math.max(
    roundingMemory(items, goesInBands(scheme)),
    fixed + (streamBytes ?? streams),
    network && text && scheme.studies ? studyMemory(network, text.sequences, settings) : 0,
  );
  const problems = [
    ...model.problems,
    ...designed.problems,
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
  return { ...designed, plan, text, calibrationWork, streamBytes };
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
    costPerWeight(method, text),
  );
  return weights * (studying + (calibration === 'walk' ? walking : calibration ? countTokens(text) : 0));
}

export function summarizeItem(
  { weight, name, outline, dtype, kept, note }: Item,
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
