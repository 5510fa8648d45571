/** Measures formats and checkpoints against one reference, with one ruler. */

import { addErrors, measureError, NO_ERROR, relativeError, type WeightError } from '../../analysis/error';
import { openValues, sumBytes } from '../../checkpoint/checkpoint';
import { readRecord } from '../../checkpoint/output/record';
import { bitsPer, countParameters, type Model, type ModelWeight, sizeOf } from '../../loading/model';
import { runnable } from '../../loading/network';
import { openWholeModel } from '../../loading/open';
import { countTokens } from '../../model/stream';
import { spareMemory } from '../../plan/memory';
import { ROUNDING_COST } from '../../plan/work';
import type { EngineSettings } from '../../protocol/engine';
import { badInput } from '../../protocol/errors';
import { area } from '../../protocol/geometry';
import type { CandidateScore, CompareRequest, Comparison } from '../../protocol/jobs';
import { itemAt } from '../../protocol/lists';
import { type JobCall, Meter } from '../progress';
import { Answering } from './answering';
import { type Candidate, openCandidate } from './candidates';
import { Evaluation } from './evaluation';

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
  const candidates: Candidate[] = [];
  for (const wanted of request.candidates)
    candidates.push(await openCandidate(reference, wanted, settings, call, request.skipUnfit));

  const network = request.text && runnable(reference);
  const evaluation = network && (await Evaluation.prepare(network, request.text ?? {}));
  const comparison: Comparison = {
    reference: { name: reference.name, bytes: sizeOf(reference) },
    candidates: [],
    problems: candidates.flatMap(({ problems }) => problems),
  };
  if (evaluation) {
    spareMemory(network, evaluation.text.sequences, settings);
    comparison.tokens = countTokens(evaluation.text.sequences);
    comparison.problems.push(...evaluation.text.problems);
    for (const candidate of candidates) await evaluation.vet(candidate, request);
  }
  const answering =
    request.generate && (await Answering.prepare(runnable(reference), request.generate, settings));
  if (answering) {
    comparison.problems.push(...answering.problems);
    for (const candidate of candidates) await answering.vet(candidate, request);
  }

  const weights = candidates.flatMap((candidate) => measuredBy(reference, candidate));
  const meter = new Meter(
    ROUNDING_COST * countParameters(weights) +
      (evaluation?.cost(candidates.length) ?? 0) +
      (answering?.cost(candidates.length) ?? 0),
    call,
  );
  for (const candidate of candidates) {
    const score = scoreOf(candidate, await measureWeights(reference, candidate, meter));
    const run = await evaluation?.run(candidate, request, meter);
    comparison.reference.perplexity = run?.referencePerplexity;
    comparison.candidates.push({
      ...score,
      ...run?.divergence,
      path: candidate.model?.path,
      ...(request.byToken && {
        byToken: run?.report(),
        pictures: candidate.model && (await readRecord(candidate.model))?.pictures,
      }),
    });
  }
  if (answering) {
    const expected = await answering.runReference(meter);
    comparison.generation = expected;
    for (const [index, candidate] of candidates.entries())
      itemAt(comparison.candidates, index).generation = await answering.run(
        candidate,
        request,
        expected,
        meter,
      );
  }
  return comparison;
}

const measuredBy = ({ weights }: Model, { tensorBytes }: Candidate): ModelWeight[] =>
  weights.filter(({ name }) => tensorBytes.has(name));

async function measureWeights(reference: Model, candidate: Candidate, meter: Meter): Promise<Measured[]> {
  const measured: Measured[] = [];
  for (const weight of measuredBy(reference, candidate)) {
    meter.advance(ROUNDING_COST * area(weight.shape), weight.name);
    using original = await openValues(weight);
    const recorded = candidate.recordedError?.(weight);
    using opened = recorded === undefined ? await candidate.open(weight) : undefined;
    const found = await measureError((opened ?? original).values, original.values, meter.signal);
    const error = recorded === undefined ? found : { ...found, errorNorm: recorded * found.originalNorm };
    if (!Number.isFinite(error.errorNorm)) {
      const culprit = Number.isFinite(error.originalNorm) ? candidate.name : reference.path;
      throw badInput(`${weight.name} of ${culprit} holds NaN or Inf values. "quantlens check" locates them.`);
    }
    measured.push({ ...error, weight, bytes: candidate.tensorBytes.get(weight.name) ?? 0 });
  }
  return measured;
}

function scoreOf({ name, bytes, addedBytes = 0 }: Candidate, measured: Measured[]): CandidateScore {
  return {
    name,
    bitsPerWeight: bitsPer(
      sumBytes(measured) + addedBytes,
      countParameters(measured.map(({ weight }) => weight)),
    ),
    relativeError: relativeError(measured.reduce(addErrors, NO_ERROR)),
    bytes,
    tensors: measured.map((tensor) => ({
      name: tensor.weight.name,
      bitsPerWeight: bitsPer(tensor.bytes, area(tensor.weight.shape)),
      relativeError: relativeError(tensor),
    })),
  };
}
