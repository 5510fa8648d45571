/** A candidate for comparison with a reference, whether it exists on disk or not. */

import path from 'node:path';

import { openValues, type OpenWeight, sumBytes } from '../../checkpoint/checkpoint';
import {
  addedBytes,
  counterpart,
  findCounterpart,
  isFolded,
  refold,
  through,
  turnedWeights,
} from '../../loading/alignment';
import {
  isTarget,
  type Model,
  type ModelWeight,
  nameParts,
  refuseOnErrors,
  sizeOf,
} from '../../loading/model';
import { openWholeModel } from '../../loading/open';
import { bundledText } from '../../loading/text';
import { type ModelPlan, planModel } from '../../plan/model-plan';
import { resolveRequest } from '../../plan/recipe-file';
import { memoryProblems, roundingMemory } from '../../plan/resources';
import { outputKindOf } from '../../plan/scheme';
import type { EngineSettings } from '../../protocol/engine';
import { badInput } from '../../protocol/errors';
import { area } from '../../protocol/geometry';
import type { Problem } from '../../protocol/inspection';
import type { CandidateRequest, OutputKind } from '../../protocol/jobs';
import type { RecipeRequest } from '../../protocol/recipe';
import { nameCandidate, plural } from '../../protocol/wording';
import { bellNoise } from '../../tensor/algebra';
import { held } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { digestFile, digestOf } from '../cache/digest';
import { keyOf, remember } from '../cache/store';
import type { JobCall } from '../progress';
import { quantize } from '../quantize/quantize';
import { loadFinite, Rounder } from '../quantize/rounding';

export interface Candidate {
  name: string;
  bytes: number;
  /** The stored size of each tensor that is measured, by its name in the reference. */
  tensorBytes: Map<string, number>;
  /** Of tensors that its method has added, which its true bits count too. */
  addedBytes?: number;
  /** Its own checkpoint. Without one, it is a recipe that is applied on the fly. */
  model?: Model;
  recipe?: unknown;
  problems: Problem[];
  /** For a weight that cannot be opened in the reference's terms: its relative error in its own. */
  recordedError?(weight: ModelWeight): number | undefined;
  /** For a recipe that is applied on the fly: the same candidate, as a checkpoint in the cache. */
  write?(): Promise<Candidate>;
  /** Its version of one of those tensors, in the reference's terms. */
  open(weight: ModelWeight): Promise<OpenWeight>;
}

export async function openCandidate(
  reference: Model,
  wanted: CandidateRequest = {},
  settings: EngineSettings,
  call: JobCall,
  skipUnfit?: boolean,
): Promise<Candidate> {
  if ('path' in wanted) return stored(reference, await openWholeModel(wanted.path));
  const request = { ...wanted, skipUnfit: wanted.skipUnfit ?? skipUnfit };
  const resolved = await resolveRequest(request);
  const outputKind = await outputKindOf(reference, request, resolved);
  const planned = await planModel(reference, resolved, outputKind);
  refuseOnErrors([
    ...planned.problems,
    ...memoryProblems(reference, roundingMemory(planned.items), settings),
  ]);
  const { calibration, scoresFirst, method, activations, kv, format } = planned.scheme;
  const [first] = planned.items.flatMap(({ outline }) => (outline ? nameParts(outline.parts) : []));
  const name = nameCandidate({
    ...wanted,
    format: wanted.format ?? (method.allocator ? undefined : (first ?? format)),
  });
  const isPlain =
    !calibration &&
    !scoresFirst &&
    !method.allocator &&
    !activations &&
    !kv &&
    method.transforms.length === 0;
  const write = async (): Promise<Candidate> =>
    stored(reference, await made(planned, request, outputKind, settings, call), name);
  return isPlain ? { ...trial(name, planned), write } : write();
}

/** For cache keys. */
export async function identify({ model, recipe }: Candidate, signal: AbortSignal): Promise<unknown> {
  return model ? await digestOf(model, signal) : recipe;
}

/** It is measured at the size that `quantize` would write. */
function trial(name: string, { items, output, scheme }: ModelPlan): Candidate {
  const rounder = new Rounder(items, scheme.method);
  const tensorBytes = new Map(
    items.filter(({ kept }) => !kept).map((item) => [item.weight.name, output.bytesOf(item)]),
  );
  return {
    name,
    bytes: output.bytes,
    tensorBytes,
    recipe: scheme.recipe,
    problems: [],
    open: (weight) => rounder.open(weight),
  };
}

/** A recipe that runs the model is run once, into the cache. */
async function made(
  { model, scheme: { recipe } }: ModelPlan,
  request: RecipeRequest,
  outputKind: OutputKind,
  settings: EngineSettings,
  call: JobCall,
): Promise<Model> {
  const text = await digestFile(recipe.calibration?.file ?? bundledText('calibration'), call.signal);
  const name = outputKind === 'gguf' ? 'result.gguf' : 'result';
  const { cache, notes: written } = await remember(
    keyOf('made', await digestOf(model, call.signal), recipe, text, settings.seed),
    async ({ folder }) => {
      const { out } = await quantize(
        { ...request, mmproj: false, path: model.path, out: path.join(folder, name) },
        settings,
        call,
      );
      return path.basename(out);
    },
  );
  return openWholeModel(path.join(cache.folder, written));
}

/** A checkpoint with nothing packed is measured on the tensors that `quantize` would take. */
async function stored(reference: Model, model: Model, name = model.name): Promise<Candidate> {
  const targets = reference.weights.filter((weight) => isTarget(reference, weight));
  for (const weight of targets) counterpart(model, weight, reference);
  const packed = reference.weights.filter((weight) => findCounterpart(model, weight, reference)?.isQuantized);
  const measured = packed.length > 0 ? packed : targets;
  if (measured.length === 0) throw badInput(`${reference.path} has no matrix of floats to compare.`);
  const [folded, turned] = [await isFolded(model, reference), await turnedWeights(model)];
  const recordedError = (weight: ModelWeight): number | undefined =>
    turned.get(counterpart(model, weight, reference).weight.name);
  const message = `${name} has scales folded into neighbouring tensors, as AWQ leaves them. Its error is what remains once each row and column is scaled back.`;
  return {
    name,
    bytes: sizeOf(model),
    addedBytes: addedBytes(model, reference),
    tensorBytes: new Map(
      measured.map((weight) => [weight.name, counterpart(model, weight, reference).bytes]),
    ),
    model,
    problems:
      turned.size > 0
        ? [
            {
              severity: 'warning',
              message: `${name} has rotations or orders folded into ${plural(turned.size, 'tensor')}, whose errors are those measured in their own basis when it was made.`,
            },
          ]
        : folded
          ? [{ severity: 'warning', message }]
          : [],
    recordedError,
    async open(weight) {
      if (recordedError(weight) !== undefined)
        throw badInput(
          `${weight.name} of ${model.path} has a rotation or an order folded into it, so its error cannot be traced weight by weight. Choose a metric that weighs no error.`,
        );
      const opened = await openValues(counterpart(model, weight, reference).weight);
      using original = folded && weight.role ? await openValues(weight) : undefined;
      return original ? through(opened, await refold(opened.values, original.values)) : opened;
    },
  };
}

/** The noise probe: each linear layer plus noise of this share of its RMS, which tests Fisher with no format in the way. */
export function noisy(reference: Model, share: number, { seed = 0 }: EngineSettings): Candidate {
  const targets = reference.weights.filter((weight) => isTarget(reference, weight));
  return {
    name: `noise of ${share} RMS`,
    bytes: sizeOf(reference),
    tensorBytes: new Map(targets.map(({ name, entries }) => [name, sumBytes(entries)])),
    recipe: ['noise', share, seed],
    problems: [],
    async open(weight) {
      using values = await loadFinite(weight);
      const [sigma, own] = [
        (share * values.reduce('norm')) / Math.sqrt(area(weight.shape)),
        Math.imul(seed, 0x9e3779b1) + 4 * targets.indexOf(weight),
      ];
      const shaken = scoped(() => values.add(bellNoise(weight.shape, own).multiply(sigma)));
      return { values: held(shaken), [Symbol.dispose]: () => shaken[Symbol.dispose]() };
    },
  };
}
