import path from 'node:path';

import { total } from '../../analysis/statistics';
import { specify } from '../../checkpoint/containers/entry';
import { planSafetensors } from '../../checkpoint/containers/safetensors/writer';
import { checkFileDestination } from '../../checkpoint/output/destination';
import { writeSingleFile } from '../../checkpoint/output/file';
import { countParameters, type ModelWeight, weightNamed } from '../../loading/model';
import { countTokens } from '../../model/stream';
import type { EngineSettings } from '../../protocol/engine';
import { badInput } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import type { Call } from '../../protocol/rpc';
import type {
  SaliencyProgress,
  SaliencyRequest,
  SaliencyResult,
  TensorSaliency,
} from '../../protocol/saliency';
import { plural, someOf } from '../../protocol/wording';
import { storedDimensions, writeMatrix } from '../../runtimes/folder/unquantized';
import type { PassResult } from '../cache/passes';
import { knownUsage } from '../cache/usage';
import { Meter } from '../progress';
import { prepareSaliency, runSaliencyPass, saliencyCost, type SaliencyJob, tally, withScores } from './job';

export async function saliency(
  request: SaliencyRequest,
  settings: EngineSettings,
  call: Call<SaliencyProgress>,
): Promise<SaliencyResult> {
  const job = await prepareSaliency(request, settings, call);
  const { model, metric, text, weights } = job;
  const out = request.out && path.resolve(request.out);
  const { obstacle } = out
    ? await checkFileDestination({ out, force: request.force }, model, 4 * countParameters(weights))
    : {};
  if (obstacle) throw badInput(obstacle);

  const meter = new Meter(saliencyCost(job), call);
  const estimate = async (name: string, pass: PassResult, progress: number): Promise<void> => {
    const [sum] = await withScores(job, [metric], pass, weightNamed(model, name), (scores) =>
      total(scores, meter.signal),
    );
    if (sum !== undefined) meter.report({ tensors: [{ name, total: sum / progress }] });
  };
  // Estimates are for a map that fills in; a file has no use for them.
  const pass = await runSaliencyPass(job, meter, out ? undefined : estimate);
  const tensors = await tally(job, pass, meter, !out || !!metric.weighsError);
  if (out)
    await writeScores(
      job,
      pass,
      tensors.map(({ name }) => weightNamed(model, name)),
      { out, force: request.force },
      call.signal,
    );
  return {
    metric: metric.name,
    study: pass.key,
    candidate: job.candidate.name,
    tokens: countTokens(text.sequences),
    tensors,
    usage: await knownUsage(job, call.signal),
    out,
    problems: [...text.problems, ...unseenProblems(job, tensors)],
  };
}

function unseenProblems({ weights }: SaliencyJob, tensors: TensorSaliency[]): Problem[] {
  const seen = new Set(tensors.map(({ name }) => name));
  const unseen = weights.filter(({ name, role }) => role && !seen.has(name)).map(({ name }) => name);
  const message = `No token reached ${plural(unseen.length, 'tensor')}, which so have no score: ${someOf(unseen)}. Use more text, or more varied text.`;
  return unseen.length > 0 ? [{ severity: 'warning', message, tensor: unseen[0] }] : [];
}

function writeScores(
  job: SaliencyJob,
  pass: PassResult,
  weights: ModelWeight[],
  destination: { out: string; force?: boolean },
  signal: AbortSignal,
): Promise<void> {
  const { metric, labels, candidate, text } = job;
  const metadata = {
    metric: metric.name,
    tokens: String(countTokens(text.sequences)),
    ...(metric.study === 'fisher' && { labels }),
    ...(metric.weighsError && { error: candidate.name }),
  };
  const plan = planSafetensors(
    weights.map((weight) => specify(weight.name, 'F32', storedDimensions(weight))),
    metadata,
  );
  return writeSingleFile(destination, plan, async (file) => {
    for (const weight of weights)
      await withScores(job, [metric], pass, weight, (scores) =>
        writeMatrix(weight, scores, 'F32', file, signal),
      );
  });
}
