/** Measures formats and checkpoints against one reference, with one ruler. */

import { addErrors, measureError, NO_ERROR, relativeError, type WeightError } from '../analysis/error';
import { openQuantized, type OpenWeight, openWeight, sumBytes } from '../checkpoint/checkpoint';
import { parseFormat } from '../formats/names';
import { methodNamed } from '../methods/presets';
import type { EngineSettings } from '../protocol/engine';
import { badInput } from '../protocol/errors';
import { area } from '../protocol/geometry';
import type { CandidateScore, CompareRequest, Comparison } from '../protocol/jobs';
import { held } from '../tensor/matrix';
import type { Tensor } from '../tensor/tensor';
import { assign } from './assignment';
import {
  bitsPer,
  counterpart,
  isTarget,
  type Model,
  type ModelWeight,
  openWholeModel,
  refuseOnErrors,
  weightNamed,
} from './model';
import { estimateMemory, memoryProblems } from './plan';
import { type JobCall, Meter } from './progress';
import { loadFinite, Rounder } from './rounding';

/** A candidate, whether it exists on disk or not. */
interface Contender {
  name: string;
  bytes: number;
  /** The stored size of each tensor that is measured. */
  tensorBytes: Map<string, number>;
  open(weight: ModelWeight, original: Tensor): Promise<OpenWeight>;
}

interface Measured extends WeightError {
  weight: ModelWeight;
  bytes: number;
}

export async function compare(
  request: CompareRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<Comparison> {
  const reference = await openWholeModel(request.reference);
  const results = new Map<Contender, Measured[]>();
  for (const candidate of request.candidates) {
    const contender =
      'format' in candidate
        ? trial(reference, candidate.format, request.skipUnfit, settings)
        : await stored(reference, candidate.path);
    results.set(contender, []);
  }

  const weights = reference.weights.filter(({ name }) =>
    [...results.keys()].some(({ tensorBytes }) => tensorBytes.has(name)),
  );
  const meter = new Meter(weights, call);
  for (const weight of weights) {
    meter.begin(weight);
    using original = await loadFinite(weight, 'compare');
    for (const [contender, measured] of results) {
      const bytes = contender.tensorBytes.get(weight.name);
      if (bytes === undefined) continue;
      using opened = await contender.open(weight, original);
      const error = await measureError(opened.values, held(original), call.signal);
      if (!Number.isFinite(error.errorNorm)) {
        throw badInput(
          `${weight.name} of ${contender.name} holds NaN or Inf values. "quantlens check" locates them.`,
        );
      }
      measured.push({ ...error, weight, bytes });
    }
  }
  return {
    reference: { name: reference.name, bytes: sumBytes(reference.files) },
    candidates: [...results].map(([contender, measured]) => score(contender, measured)),
  };
}

/** A format is measured at the size that `quantize` would write. */
function trial(
  reference: Model,
  name: string,
  skipUnfit: boolean | undefined,
  settings: EngineSettings,
): Contender {
  const rounder = new Rounder(reference, parseFormat(name), methodNamed());
  const assignment = assign(reference, rounder.format, skipUnfit);
  refuseOnErrors([
    ...assignment.problems,
    ...memoryProblems(reference, estimateMemory(assignment, rounder.format), settings),
  ]);
  return {
    name,
    bytes: sumBytes(assignment.shards),
    tensorBytes: new Map(assignment.quantized.map(({ weight, entries }) => [weight.name, sumBytes(entries)])),
    open: async (weight, original) => openQuantized(await rounder.round(weight, original)),
  };
}

/** A checkpoint with nothing packed is measured on the tensors that `quantize` would take. */
async function stored(reference: Model, path: string): Promise<Contender> {
  const model = await openWholeModel(path);
  const packed = model.weights.filter(({ kind }) => kind === 'packed');
  const targets = reference.weights
    .filter((weight) => isTarget(reference, weight))
    .map(({ name }) => weightNamed(model, name));
  const measured = packed.length > 0 ? packed : targets;
  if (measured.length === 0) throw badInput(`${reference.path} has no matrix of floats to compare.`);
  for (const weight of measured) counterpart(reference, weight, model);
  return {
    name: model.name,
    bytes: sumBytes(model.files),
    tensorBytes: new Map(measured.map(({ name, entries }) => [name, sumBytes(entries)])),
    open: ({ name }) => openWeight(weightNamed(model, name)),
  };
}

function score({ name, bytes }: Contender, measured: Measured[]): CandidateScore {
  const parameters = measured.reduce((sum, { weight }) => sum + area(weight.shape), 0);
  return {
    name,
    bitsPerWeight: bitsPer(sumBytes(measured), parameters),
    relativeError: relativeError(measured.reduce(addErrors, NO_ERROR)),
    bytes,
    tensors: measured.map((tensor) => ({
      name: tensor.weight.name,
      bitsPerWeight: bitsPer(tensor.bytes, area(tensor.weight.shape)),
      relativeError: relativeError(tensor),
    })),
  };
}
