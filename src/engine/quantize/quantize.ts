/** The job that writes one result, or a set of them: open, score, plan, calibrate, write. */

import { sweepAbandoned } from '../../checkpoint/output/staging';
import { refuseOnErrors } from '../../loading/model';
import { type JobPlan, memoryOf } from '../../plan/job';
import { peakMemory } from '../../plan/machine';
import { problemsOfSet, roomOfSet, workOfSet } from '../../plan/set';
import { DeviceClaim } from '../../plan/video-memory';
import { totalWork } from '../../plan/work';
import type { EngineSettings } from '../../protocol/engine';
import { Failure, report } from '../../protocol/errors';
import type { QuantizeRequest, QuantizeResult } from '../../protocol/jobs';
import { itemAt } from '../../protocol/lists';
import type { SetRequest, SetResult } from '../../protocol/sets';
import { secondsFor } from '../../tensor/speed';
import { Spill } from '../../tensor/spill';
import { SavedJob } from '../cache/savepoints';
import { cacheFolder } from '../cache/store';
import { type JobCall, Meter } from '../progress';
import { type Calibrated, calibrateInto, gatherImportance, keyOfJob, type Member } from './calibration';
import { fetchIfRemote } from './fetching';
import { layerFinder } from './layers';
import { MmprojOutput } from './mmproj';
import { asOnlyMember, costOfSet, obstaclesToSet, openSet, type OpenSet } from './opening';
import { OpenOutputs } from './outputs';
import { discardReceipt, keepReceipt } from './receipts';
import { finishResult } from './result';
import { fisherFor, outputFisherFor, scoreAndPlan } from './scores';

export const quantize = async (
  request: QuantizeRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<QuantizeResult> => asOnlyMember(await quantizeSet(request, settings, call));

export async function quantizeSet(
  request: QuantizeRequest | SetRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<SetResult> {
  const fetched = request.downloads ? await fetchIfRemote(request, call) : [];
  const set = await openSet(request, settings);
  const { members, written, jobs } = set;
  await using mmproj = await MmprojOutput.plan(members, call.signal);
  const planned = jobs.length > 0 ? await writeRest(set, mmproj, settings, call).catch(explainFor(set)) : [];
  // An earlier run may have written every member.
  await mmproj.publish();
  if (members.length > 1) for (const member of members) await discardReceipt(member);
  const results = members.flatMap((member) => written.get(member) ?? []);
  return {
    members: results,
    mmproj: mmproj.summary,
    ...costOfSet(jobs, planned),
    peakMemoryBytes: peakMemory(settings),
    problems: [...fetched, ...problemsOfSet(results), ...mmproj.problems],
  };
}

/** Each member joins `written` as it is published. */
async function writeRest(
  set: OpenSet,
  mmproj: MmprojOutput,
  settings: EngineSettings,
  call: JobCall,
): Promise<JobPlan[]> {
  const { model, members, written, jobs } = set;
  const isSet = members.length > 1;
  // What a killed run left would count against the free space.
  for (const { destination } of jobs) await sweepAbandoned(destination.out);
  refuseOnErrors(await obstaclesToSet(jobs, mmproj.diskNeeds, call.signal));
  if (jobs.some(({ text }) => text)) DeviceClaim.need(Math.max(...jobs.map(memoryOf)));

  const work = workOfSet(jobs);
  const total = totalWork(work);
  const meter = new Meter(total, call, {
    seconds: jobs.some(({ text }) => text) ? secondsFor(total) : undefined,
    layerOf: layerFinder(model),
  });
  if (written.size > 0) meter.notify(`Kept from an earlier run: ${namesOf(written)}.`);

  const { planned, fisher, outputFisher } = await meter.stage(
    { name: 'scoring', work: work.scoring, yields: 'the scores' },
    async () => ({
      planned: await scoreAndPlan(jobs, meter),
      fisher: await fisherFor(jobs, meter),
      outputFisher: await outputFisherFor(jobs, meter),
    }),
  );
  refuseOnErrors(problemsOfSet(planned.map(({ plan }) => plan)));

  await using outputs = await OpenOutputs.open(
    planned.map(({ output }, index) => ({ output, destination: itemAt(jobs, index).destination })),
    call.signal,
  );
  await mmproj.stage(meter);
  const { streamBytes } = roomOfSet(planned);
  using spill = streamBytes === undefined ? undefined : new Spill(streamBytes, cacheFolder());
  const sequential: (Member & { savepoints: SavedJob })[] = [];
  for (const [index, job] of planned.entries()) {
    if (job.scheme.calibration !== 'sequential') continue;
    const savepoints = new SavedJob(await keyOfJob(job, settings, call.signal), spill);
    sequential.push({ sink: outputs.sink(index), job, savepoints });
  }
  const calibrations: Calibrated[] =
    sequential.length > 0
      ? await meter.stage({ name: 'calibrating', work: work.calibration }, () =>
          calibrateInto(sequential, meter, { fisher, outputFisher, spill }),
        )
      : [];
  const weighed = planned.find(({ scheme }) => scheme.calibration === 'importance');
  const importance =
    weighed &&
    (await meter.stage(
      { name: 'measuring inputs', work: work.importance, yields: 'the importance matrix' },
      () => gatherImportance(weighed, settings, meter),
    ));

  for (const [index, job] of planned.entries()) {
    const opened = itemAt(jobs, index);
    const place = sequential.findIndex((member) => member.job === job);
    const name = isSet ? `writing ${members.indexOf(opened) + 1} of ${members.length}` : 'writing';
    const { result, record } = await meter.stage({ name, work: opened.work.rounding }, () =>
      finishResult(outputs.sink(index), job, settings, meter, {
        calibrated: calibrations[place],
        importance: job.scheme.calibration === 'importance' ? importance : undefined,
        fisher,
      }),
    );
    await mmproj.publish();
    if (isSet) await keepReceipt(opened, result, record);
    await outputs.publish(index, record);
    written.set(opened, result);
    await sequential[place]?.savepoints.discard();
  }
  return planned;
}

const namesOf = (written: OpenSet['written']): string =>
  [...written.values()].map(({ out }) => out).join(', ');

/** A set that fails part-way keeps the members that are whole, and says so. */
const explainFor =
  ({ written }: OpenSet) =>
  (error: unknown): never => {
    const { kind, message, stack } = report(error);
    if (written.size === 0) throw error;
    const sequel = `Written and kept: ${namesOf(written)}. The same command writes the rest.`;
    throw Failure.from({ kind, message: `${message}\n${sequel}`, stack: stack && `${stack}\n${sequel}` });
  };
