/** What saliency and blame share: a model, a text, a metric, and the candidate whose error is weighed. */

import path from 'node:path';

import { FISHER_ERROR, type Metric } from '../../analysis/metrics';
import { total } from '../../analysis/statistics';
import { openWeight } from '../../checkpoint/checkpoint';
import { allocatorIn, readRecord } from '../../checkpoint/output/record';
import { countParameters, type Model, type ModelWeight } from '../../loading/model';
import { runnable } from '../../loading/network';
import { openWholeModel } from '../../loading/open';
import { loadText } from '../../loading/text';
import { PRESETS } from '../../methods/presets';
import { parseRecipe, resolveRecipe } from '../../methods/recipes/resolve';
import type { Scheme } from '../../methods/recipes/scheme';
import { makeScheme } from '../../plan/scheme';
import type { EngineSettings } from '../../protocol/engine';
import type { BlameRequest, SaliencyRequest, TensorSaliency } from '../../protocol/saliency';
import type { Matrix } from '../../tensor/matrix';
import { scoreModel, scoringCost } from '../allocation/scoring';
import { passCost, type PassNotes, type PassRequest, type PassResult, runPass } from '../cache/passes';
import type { Cached } from '../cache/store';
import { type Candidate, noisy, openCandidate } from '../compare/candidates';
import type { JobCall, Meter } from '../progress';
import { metricNamed } from './metrics';
import { openScores } from './scores';

/** Scoring a weight takes about as long as running this many tokens through it. */
const SCORING_COST = 500;

/** Everything that a saliency job has settled before it starts. */
export interface SaliencyJob extends Omit<PassRequest, 'study'> {
  /** For the score of an allocator. */
  scheme?: Scheme;
  model: Model;
  metric: Metric;
  candidate: Candidate;
  /** Those that can have a score. */
  weights: ModelWeight[];
}

export async function prepareSaliency(
  request: SaliencyRequest & Pick<BlameRequest, 'noise'>,
  settings: EngineSettings,
  call: JobCall,
): Promise<SaliencyJob> {
  const metric = metricNamed(request.metric);
  const model = await openWholeModel(request.path);
  const network = runnable(model);
  const used = new Set(network.parameters.values());
  const candidate = request.noise
    ? noisy(model, request.noise, settings)
    : await openCandidate(model, request.candidate, settings, call);
  const scheme =
    typeof metric.study === 'object'
      ? await schemeBehind(model, metric.study.allocator, candidate)
      : undefined;
  const isChosen = Object.values(request.calibration ?? {}).some(Boolean);
  return {
    model,
    network,
    metric,
    settings,
    scheme,
    labels: request.labels ?? 'sampled',
    candidate,
    text: await loadText(network, 'calibration', isChosen ? request.calibration : scheme?.recipe.calibration),
    weights: model.weights.filter((weight) => used.has(weight) && weight.dimensions.length === 2),
  };
}

/** The recipe that made the candidate, if this allocator chose its formats; or else the allocator's preset. */
async function schemeBehind(model: Model, allocator: string, { model: result }: Candidate): Promise<Scheme> {
  const record = result && (await readRecord(result));
  if (!result || !record || allocatorIn(record) !== allocator)
    return makeScheme(
      model,
      resolveRecipe({ method: PRESETS.find(({ stages }) => stages.allocator === allocator)?.name }),
      'folder',
    );
  const { calibration, ...recipe } = parseRecipe(record.recipe, `The record of ${result.path}`);
  const file =
    calibration?.file && path.resolve(result.folder ?? path.dirname(result.path), calibration.file);
  return makeScheme(
    model,
    resolveRecipe({ ...recipe, calibration: calibration && { ...calibration, file } }),
    result.gguf ? 'gguf' : 'folder',
  );
}

export function saliencyCost({ metric: { study }, scheme, ...job }: SaliencyJob): number {
  const running =
    typeof study === 'string'
      ? passCost({ ...job, study })
      : scoringCost(scheme?.method.allocator ?? {}, job.network, job.text);
  return running + SCORING_COST * countParameters(job.weights);
}

export function runSaliencyPass(
  { metric: { study }, scheme, ...job }: SaliencyJob,
  meter: Parameters<typeof runPass>[1],
  onWeight?: Parameters<typeof runPass>[2],
): Promise<Cached<PassNotes>> {
  if (typeof study === 'string') return runPass({ ...job, study }, meter, onWeight);
  if (!scheme?.method.allocator) throw new Error(`No preset has the allocator ${study.allocator}.`);
  return scoreModel(job.network, scheme, scheme.method.allocator, job.text, job.settings, meter);
}

/** Shows `use` a weight's scores by each metric. A weight that the candidate leaves alone has no error. */
export async function withScores<Result>(
  { candidate }: SaliencyJob,
  metrics: Metric[],
  pass: PassResult,
  weight: ModelWeight,
  use: (scores: Matrix) => Promise<Result>,
): Promise<Result[]> {
  using original = await openWeight(weight);
  using rounded =
    metrics.some(({ weighsError }) => weighsError) && candidate.tensorBytes.has(weight.name)
      ? await candidate.open(weight)
      : undefined;
  const results: Result[] = [];
  for (const metric of metrics) {
    using scores = await openScores(metric, pass, weight.name, original.values, (rounded ?? original).values);
    if (scores) results.push(await use(scores));
  }
  return results;
}

/** Every weight's total. */
export async function tally(
  job: SaliencyJob,
  pass: PassResult,
  meter: Pick<Meter, 'advance' | 'signal'>,
  predict: boolean,
): Promise<TensorSaliency[]> {
  const { metric, candidate } = job;
  const tensors: TensorSaliency[] = [];
  for (const weight of job.weights) {
    const { name } = weight;
    meter.advance(SCORING_COST * countParameters([weight]), name);
    const predicts = predict && metric.study === 'fisher' && candidate.tensorBytes.has(name);
    const metrics = [...new Set([metric, ...(predicts ? [FISHER_ERROR] : [])])];
    const totals = await withScores(job, metrics, pass, weight, (scores) => total(scores, meter.signal));
    if (totals[0] !== undefined)
      tensors.push({ name, total: totals[0], predictedKl: predicts ? (totals.at(-1) ?? 0) / 2 : undefined });
  }
  return tensors;
}
