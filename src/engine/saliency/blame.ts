/** Which tensors a format's KL comes from: as Fisher predicts it and, on request, as measured. */

import { type Ablation, blameCost, measureBlame } from '../../analysis/blame';
import { FISHER_ERROR } from '../../analysis/metrics';
import { loadText, plainIds } from '../../loading/text';
import { countTokens, nameLayer } from '../../model/stream';
import type { EngineSettings } from '../../protocol/engine';
import type { Call } from '../../protocol/rpc';
import type { Blamed, BlameProgress, BlameRequest, BlameResult } from '../../protocol/saliency';
import { digestOf } from '../cache/digest';
import { keyOf, remember } from '../cache/store';
import { identify } from '../compare/candidates';
import { substitute } from '../compare/substitution';
import { Meter } from '../progress';
import { prepareSaliency, runSaliencyPass, saliencyCost, type SaliencyJob, tally } from './job';

/** Each ablation is a run of the model, so there is less text by default than in a comparison. */
const DEFAULT_SEQUENCES = 2;

export async function blame(
  request: BlameRequest,
  settings: EngineSettings,
  call: Call<BlameProgress>,
): Promise<BlameResult> {
  const job = await prepareSaliency({ ...request, metric: FISHER_ERROR.name }, settings, call);
  const { network, candidate } = job;
  const suspects = ablationsOf(job, request.measure ?? 'tensor');
  const text =
    request.measure &&
    (await loadText(network, 'evaluation', {
      ...request.text,
      sequences: request.text?.sequences ?? DEFAULT_SEQUENCES,
    }));
  const meter = new Meter(
    saliencyCost(job) + (text ? blameCost(network, suspects, countTokens(text.sequences)) : 0),
    call,
  );

  const predicted = new Map(
    (await tally(job, await runSaliencyPass(job, meter), meter, true)).map(({ name, predictedKl }) => [
      name,
      predictedKl,
    ]),
  );
  const describe = ({ name, tensors }: TensorAblation): Blamed => {
    const known = tensors.flatMap((tensor) => predicted.get(tensor) ?? []);
    return { name, tensors, predictedKl: known.length > 0 ? known.reduce((sum, kl) => sum + kl) : undefined };
  };
  if (!text)
    return { candidate: candidate.name, suspects: suspects.map(describe), problems: job.text.problems };

  const key = keyOf(
    'blame',
    await digestOf(network.model, call.signal),
    await identify(candidate, call.signal),
    plainIds(text),
    request.measure,
  );
  const { notes: measured } = await remember(key, async () => {
    const results: Pick<Blamed, 'kl' | 'klError'>[] = [];
    await measureBlame(
      network,
      suspects,
      text.sequences,
      { signal: meter.signal, advance: meter.advance },
      (ablation, kl, klError) => {
        results.push({ kl, klError });
        meter.report({ suspects: [{ ...describe(ablation), kl, klError }] });
      },
    );
    return results;
  });
  const problems = [...job.text.problems, ...text.problems];
  return {
    candidate: candidate.name,
    suspects: suspects.map((ablation, index) => ({ ...describe(ablation), ...measured[index] })),
    problems,
  };
}

type TensorAblation = Ablation & { tensors: string[] };

/** In the order of the layers. */
function ablationsOf(
  { network, candidate }: SaliencyJob,
  grain: NonNullable<BlameRequest['measure']>,
): TensorAblation[] {
  return network.architecture.layers.flatMap((layer) => {
    const inLayer = [...network.parameters]
      .filter(([parameter]) => parameter.startsWith(layer.prefix))
      .map(([, { name }]) => name);
    const changed = inLayer.filter((name) => candidate.tensorBytes.has(name));
    const groups =
      grain === 'block'
        ? [{ name: nameLayer(layer), tensors: changed }]
        : changed.map((name) => ({ name, tensors: [name] }));
    return groups
      .filter(({ tensors }) => tensors.length > 0)
      .map((group) => ({ ...group, layer, network: substitute(network, candidate, new Set(group.tensors)) }));
  });
}
