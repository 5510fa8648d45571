/** Runs the model for whatever must be known before the first weight is rounded. */

import { sliceName } from '../../analysis/collectors';
import { runnable } from '../../loading/network';
import type { Allocator, Scores } from '../../methods/allocation/allocator';
import type { Calibration } from '../../methods/calibration/quantizer';
import { needsFisher, outputSequencesOf } from '../../methods/stages';
import { spreadOver } from '../../model/stream';
import { type JobPlan, type OpenJob, planJob } from '../../plan/job';

import type { Tensor } from '../../tensor/tensor';
import { openPass, scoreModel, scoringBasis, weighModel } from '../allocation/scoring';
import type { Meter } from '../progress';
import type { PassFigures } from './rounding';

/** Plans each member by its scores. Members that differ only in their budget share them. */
export async function scoreAndPlan(jobs: readonly OpenJob[], meter: Meter): Promise<JobPlan[]> {
  const known = new Map<string, Scores | undefined>();
  const scoresOf = async (job: OpenJob): Promise<Scores | undefined> => {
    const { allocator } = job.scheme.method;
    if (!allocator) return undefined;
    const basis = JSON.stringify(scoringBasis(job.scheme, allocator));
    if (!known.has(basis)) known.set(basis, await score(job, allocator, meter));
    return known.get(basis);
  };
  const planned: JobPlan[] = [];
  for (const job of jobs) planned.push(await planJob(job, await scoresOf(job)));
  return planned;
}

export async function score(
  { model, scheme, text, settings }: OpenJob,
  allocator: Allocator,
  meter: Meter,
): Promise<Scores | undefined> {
  const weighed = await weighModel(model, scheme, allocator, meter);
  if (weighed ?? !text) return weighed;
  return text && (await scoreModel(runnable(model), scheme, allocator, text, settings, meter)).notes.scores;
}

/** For a rounding that passes errors from row to row.  */
export async function outputFisherFor(
  jobs: readonly OpenJob[],
  meter: Meter,
): Promise<Calibration['outputFisher']> {
  const job = jobs.find(({ scheme }) => outputSequencesOf(scheme.method) > 0);
  if (!job?.text) return undefined;
  const { model, scheme, text, settings } = job;
  const sequences = spreadOver(text.sequences, outputSequencesOf(scheme.method));
  const load = await openPass(
    {
      network: runnable(model),
      text: { ...text, sequences },
      study: 'output-fisher',
      labels: 'sampled',
      settings,
    },
    meter,
  );
  return async (parameter) => {
    const slices: Tensor[] = [];
    for (let slice; (slice = await load(sliceName(parameter, slices.length)));) slices.push(slice);
    return slices;
  };
}

/** For the stages that weigh each weight by its Fisher. */
export async function fisherFor(jobs: readonly OpenJob[], meter: Meter): Promise<PassFigures['fisher']> {
  const job = jobs.find(({ scheme }) => needsFisher(scheme.method));
  if (!job?.text) return undefined;
  const { model, text, settings } = job;
  return openPass({ network: runnable(model), text, study: 'fisher', labels: 'sampled', settings }, meter);
}
