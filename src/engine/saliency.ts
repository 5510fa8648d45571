import path from 'node:path';

import { total } from '../analysis/statistics';
import { specify } from '../checkpoint/containers/entry';
import { planSafetensors } from '../checkpoint/containers/safetensors/writer';
import { checkFileDestination } from '../checkpoint/output/destination';
import { writeSingleFile } from '../checkpoint/output/file';
import { countTokens } from '../model/stream';
import type { EngineSettings } from '../protocol/engine';
import { badInput } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import type { Call } from '../protocol/rpc';
import type { SaliencyProgress, SaliencyRequest, SaliencyResult, TensorSaliency } from '../protocol/saliency';
import { plural, someOf } from '../protocol/wording';
import { countParameters, type ModelWeight, weightNamed } from './model';
import { Meter } from './progress';
import { type Inquiry, inquiryCost, investigate, prepareInquiry, tally, withScores } from './running/inquiry';
import type { Findings } from './running/studies';
import { storedDimensions, writeMatrix } from './unquantized';

export async function saliency(
  request: SaliencyRequest,
  settings: EngineSettings,
  call: Call<SaliencyProgress>,
): Promise<SaliencyResult> {
  const inquiry = await prepareInquiry(request, settings, call);
  const { model, metric, text, weights } = inquiry;
  const out = request.out && path.resolve(request.out);
  const { obstacle } = out
    ? await checkFileDestination({ out, force: request.force }, model, 4 * countParameters(weights))
    : {};
  if (obstacle) throw badInput(obstacle);

  const meter = new Meter(inquiryCost(inquiry), call);
  const estimate = async (name: string, findings: Findings, progress: number): Promise<void> => {
    const [sum] = await withScores(inquiry, [metric], findings, weightNamed(model, name), (scores) =>
      total(scores, meter.signal),
    );
    if (sum !== undefined) meter.report({ tensors: [{ name, total: sum / progress }] });
  };
  // Estimates are for a map that fills in; a file has no use for them.
  const findings = await investigate(inquiry, meter, out ? undefined : estimate);
  const tensors = await tally(inquiry, findings, meter, !out || !!metric.weighsError);
  if (out)
    await writeScores(
      inquiry,
      findings,
      tensors.map(({ name }) => weightNamed(model, name)),
      { out, force: request.force },
      call.signal,
    );
  return {
    metric: metric.name,
    study: findings.key,
    candidate: inquiry.contender.name,
    tokens: countTokens(text.sequences),
    tensors,
    out,
    problems: [...text.problems, ...unseenProblems(inquiry, tensors)],
  };
}

function unseenProblems({ weights }: Inquiry, tensors: TensorSaliency[]): Problem[] {
  const seen = new Set(tensors.map(({ name }) => name));
  const unseen = weights.filter(({ name, role }) => role && !seen.has(name)).map(({ name }) => name);
  const message = `No token reached ${plural(unseen.length, 'tensor')}, which so have no score: ${someOf(unseen)}. Use more text, or more varied text.`;
  return unseen.length > 0 ? [{ severity: 'warning', message, tensor: unseen[0] }] : [];
}

function writeScores(
  inquiry: Inquiry,
  findings: Findings,
  weights: ModelWeight[],
  destination: { out: string; force?: boolean },
  signal: AbortSignal,
): Promise<void> {
  const { metric, labels, contender, text } = inquiry;
  const metadata = {
    metric: metric.name,
    tokens: String(countTokens(text.sequences)),
    ...(metric.study === 'fisher' && { labels }),
    ...(metric.weighsError && { error: contender.name }),
  };
  const plan = planSafetensors(
    weights.map((weight) => specify(weight.name, 'F32', storedDimensions(weight))),
    metadata,
  );
  return writeSingleFile(destination, plan, async (file) => {
    for (const weight of weights)
      await withScores(inquiry, [metric], findings, weight, (scores) =>
        writeMatrix(weight, scores, 'F32', file, signal),
      );
  });
}
