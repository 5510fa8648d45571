/** Measures formats and checkpoints against one reference, with one ruler. */

import { addErrors, measureError, NO_ERROR, relativeError, type WeightError } from '../analysis/error';
import { openValues, sumBytes } from '../checkpoint/checkpoint';
import { readRecord } from '../checkpoint/output/record';
import { countTokens } from '../model/stream';
import type { EngineSettings } from '../protocol/engine';
import { badInput } from '../protocol/errors';
import { area } from '../protocol/geometry';
import type { CandidateScore, CompareRequest, Comparison } from '../protocol/jobs';
import { type Contender, enlist } from './contenders';
import { bitsPer, countParameters, type Model, type ModelWeight, openWholeModel } from './model';
import { type JobCall, Meter } from './progress';
import { ROUNDING_COST } from './quantize';
import { Evaluation } from './running/evaluation';
import { spareMemory } from './running/memory';
import { runnable } from './running/network';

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
  const contenders: Contender[] = [];
  for (const candidate of request.candidates)
    contenders.push(await enlist(reference, candidate, settings, call, request.skipUnfit));

  const network = request.text && runnable(reference);
  const evaluation = network && (await Evaluation.prepare(network, request.text ?? {}));
  const comparison: Comparison = {
    reference: { name: reference.name, bytes: sumBytes(reference.files) },
    candidates: [],
    problems: contenders.flatMap(({ problems }) => problems),
  };
  if (evaluation) {
    spareMemory(network, evaluation.text.sequences, settings);
    comparison.tokens = countTokens(evaluation.text.sequences);
    comparison.problems.push(...evaluation.text.problems);
    for (const contender of contenders) await evaluation.vet(contender, request);
  }

  const weights = contenders.flatMap((contender) => measuredBy(reference, contender));
  const meter = new Meter(
    ROUNDING_COST * countParameters(weights) + (evaluation?.cost(contenders.length) ?? 0),
    call,
  );
  for (const contender of contenders) {
    const score = scoreOf(contender, await measureWeights(reference, contender, meter));
    const run = await evaluation?.run(contender, request, meter);
    comparison.reference.perplexity = run?.referencePerplexity;
    comparison.candidates.push({
      ...score,
      ...run?.divergence,
      path: contender.model?.path,
      ...(request.byToken && {
        byToken: run?.report(),
        pictures: contender.model && (await readRecord(contender.model))?.pictures,
      }),
    });
  }
  return comparison;
}

const measuredBy = ({ weights }: Model, { tensorBytes }: Contender): ModelWeight[] =>
  weights.filter(({ name }) => tensorBytes.has(name));

async function measureWeights(reference: Model, contender: Contender, meter: Meter): Promise<Measured[]> {
  const measured: Measured[] = [];
  for (const weight of measuredBy(reference, contender)) {
    meter.advance(ROUNDING_COST * area(weight.shape), weight.name);
    using original = await openValues(weight);
    const recorded = contender.recordedError?.(weight);
    using opened = recorded === undefined ? await contender.open(weight) : undefined;
    const found = await measureError((opened ?? original).values, original.values, meter.signal);
    const error = recorded === undefined ? found : { ...found, errorNorm: recorded * found.originalNorm };
    if (!Number.isFinite(error.errorNorm)) {
      const culprit = Number.isFinite(error.originalNorm) ? contender.name : reference.path;
      throw badInput(`${weight.name} of ${culprit} holds NaN or Inf values. "quantlens check" locates them.`);
    }
    measured.push({ ...error, weight, bytes: contender.tensorBytes.get(weight.name) ?? 0 });
  }
  return measured;
}

function scoreOf({ name, bytes }: Contender, measured: Measured[]): CandidateScore {
  return {
    name,
    bitsPerWeight: bitsPer(sumBytes(measured), countParameters(measured.map(({ weight }) => weight))),
    relativeError: relativeError(measured.reduce(addErrors, NO_ERROR)),
    bytes,
    tensors: measured.map((tensor) => ({
      name: tensor.weight.name,
      bitsPerWeight: bitsPer(tensor.bytes, area(tensor.weight.shape)),
      relativeError: relativeError(tensor),
    })),
  };
}
