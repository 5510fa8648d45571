/** A candidate for comparison with a reference, whether it exists on disk or not. */

import { type OpenWeight, openWeight, sumBytes } from '../checkpoint/checkpoint';
import { nameFormat, parseFormat } from '../formats/names';
import { methodNamed } from '../methods/presets';
import type { EngineSettings } from '../protocol/engine';
import { badInput } from '../protocol/errors';
import type { Candidate } from '../protocol/jobs';
import { assign } from './assignment';
import { digestOf } from './cache/digest';
import { formatChoices } from './catalogues';
import {
  counterpart,
  isTarget,
  type Model,
  type ModelWeight,
  openWholeModel,
  refuseOnErrors,
  weightNamed,
} from './model';
import { estimateMemory, memoryProblems } from './plan';
import { Rounder } from './rounding';

export interface Contender {
  name: string;
  bytes: number;
  /** The stored size of each tensor that is measured. */
  tensorBytes: Map<string, number>;
  /** Its own checkpoint, or else the format that it gives the reference. */
  source: Model | Rounder;
  /** Its version of one of those tensors of the reference. */
  open(weight: ModelWeight): Promise<OpenWeight>;
}

export async function enlist(
  reference: Model,
  candidate: Candidate | undefined,
  settings: EngineSettings,
  skipUnfit?: boolean,
): Promise<Contender> {
  if (candidate && 'path' in candidate) return stored(reference, await openWholeModel(candidate.path));
  return trial(
    reference,
    candidate?.format ?? formatChoices(reference)[0]?.format ?? 'uint4',
    settings,
    skipUnfit,
  );
}

/** For cache keys. */
export async function identify({ source }: Contender, signal: AbortSignal): Promise<string> {
  return source instanceof Rounder ? nameFormat(source.format) : digestOf(source, signal);
}

/** A format is measured at the size that `quantize` would write. */
function trial(reference: Model, name: string, settings: EngineSettings, skipUnfit?: boolean): Contender {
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
    source: rounder,
    open: (weight) => rounder.open(weight),
  };
}

/** A checkpoint with nothing packed is measured on the tensors that `quantize` would take. */
function stored(reference: Model, model: Model): Contender {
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
    source: model,
    open: ({ name }) => openWeight(weightNamed(model, name)),
  };
}
