/** Opens a job with one result or several, and finds all that stands in its way before any work. */

import type { Model } from '../../loading/model';
import { openWholeModel } from '../../loading/open';
import { type DiskNeed, diskProblems } from '../../plan/disk';
import { type JobPlan, memoryOf, obstaclesToScoring, type OpenJob, openJobs, planJob } from '../../plan/job';
import { membersOf } from '../../plan/members';
import { memoryProblems } from '../../plan/resources';
import { problemsOfSet, roomOfSet, workOfSet } from '../../plan/set';
import { totalWork } from '../../plan/work';
import { planDevice } from '../../plan/video-memory';
import type { EngineSettings } from '../../protocol/engine';
import { hasErrors, type Problem } from '../../protocol/inspection';
import type { Plan, QuantizeRequest, QuantizeResult } from '../../protocol/jobs';
import { itemAt } from '../../protocol/lists';
import type { SetPlan, SetRequest } from '../../protocol/sets';
import { secondsFor } from '../../tensor/speed';
import { entryBytes } from '../cache/bounds';
import { isDigested } from '../cache/digest';
import { cacheFolder } from '../cache/store';
import { keyOfJob } from './calibration';
import { MmprojOutput } from './mmproj';
import { writtenEarlier } from './receipts';

export interface OpenSet {
  model: Model;
  /** Every member, in the order asked. */
  members: OpenJob[];
  /** Those that a stopped run of the same set wrote whole. */
  written: Map<OpenJob, QuantizeResult>;
  /** The rest. */
  jobs: OpenJob[];
}

export async function openSet(
  request: QuantizeRequest | SetRequest,
  settings: EngineSettings,
): Promise<OpenSet> {
  const model = await openWholeModel(request.path);
  const requests = 'lists' in request ? await membersOf(request, model) : [request];
  const members = await openJobs(model, requests, settings);
  const written: OpenSet['written'] = new Map();
  for (const member of members.length > 1 ? members : []) {
    const result = await writtenEarlier(member);
    if (result) written.set(member, result);
  }
  return { model, members, written, jobs: members.filter((member) => !written.has(member)) };
}

/** `beside` are the files that it writes beside its members. */
export async function obstaclesToSet(
  jobs: readonly OpenJob[],
  beside: DiskNeed[],
  signal: AbortSignal,
): Promise<Problem[]> {
  const members = [];
  for (const job of jobs) members.push({ out: job.destination.out, problems: await obstaclesToScoring(job) });
  const problems = problemsOfSet(members);
  return hasErrors(problems)
    ? problems
    : roomProblems(await planUnscored(jobs), beside, itemAt(jobs, 0).settings, signal);
}

async function planUnscored(jobs: readonly OpenJob[]): Promise<JobPlan[]> {
  const planned: JobPlan[] = [];
  for (const job of jobs) planned.push(await planJob(job));
  return planned;
}

/** Each member fits the memory and its disk. This says whether all of them do, with what they keep in the cache. */
async function roomProblems(
  jobs: readonly JobPlan[],
  beside: DiskNeed[],
  settings: EngineSettings,
  signal: AbortSignal,
): Promise<Problem[]> {
  const { memoryBytes, cacheBytes } = roomOfSet(jobs);
  const results = jobs.map(({ plan }) => ({ place: plan.out, bytes: plan.bytes }));
  const cache = { place: cacheFolder(), bytes: cacheBytes - (await savedBytes(jobs, settings, signal)) };
  return [
    ...memoryProblems(itemAt(jobs, 0).model, memoryBytes, settings),
    ...(await diskProblems([...results, ...beside], cache)),
  ];
}

/** A stopped run's savepoints have their room already. */
async function savedBytes(
  jobs: readonly JobPlan[],
  settings: EngineSettings,
  signal: AbortSignal,
): Promise<number> {
  let bytes = 0;
  for (const job of jobs) {
    const mayHaveRun = job.scheme.calibration === 'sequential' && (await isDigested(job.model));
    if (mayHaveRun) bytes += await entryBytes(await keyOfJob(job, settings, signal));
  }
  return bytes;
}

/** The whole job's figures. */
export function costOfSet(
  jobs: readonly OpenJob[],
  planned: readonly JobPlan[],
): Pick<SetPlan, 'memoryBytes' | 'cacheBytes' | 'seconds' | 'device'> {
  if (jobs.length === 0) return { memoryBytes: 0 };
  const { memoryBytes, cacheBytes } = roomOfSet(planned);
  const running = jobs.find(({ text }) => text);
  const placed =
    running &&
    planDevice(running.settings.device, Math.max(...jobs.map(memoryOf)), () =>
      secondsFor(totalWork(workOfSet(jobs))),
    );
  return {
    memoryBytes,
    cacheBytes: cacheBytes || undefined,
    device: placed?.device,
    seconds: placed?.estimate,
  };
}

/** A dry run. */
export async function planSet(
  request: QuantizeRequest | SetRequest,
  settings: EngineSettings,
  signal: AbortSignal,
): Promise<SetPlan> {
  return planOpenSet(await openSet(request, settings), settings, signal);
}

export async function planOpenSet(
  { members, written, jobs }: OpenSet,
  settings: EngineSettings,
  signal: AbortSignal,
): Promise<SetPlan> {
  const planned = await planUnscored(jobs);
  const plans = members.map((member) => written.get(member) ?? itemAt(planned, jobs.indexOf(member)).plan);
  const mmproj = await MmprojOutput.plan(members, signal);
  const problems = [...problemsOfSet(plans), ...mmproj.problems];
  if (jobs.length > 0 && !hasErrors(problems))
    problems.push(...(await roomProblems(planned, mmproj.diskNeeds, settings, signal)));
  return { members: plans, mmproj: mmproj.summary, ...costOfSet(jobs, planned), problems };
}

/** A set of one, told as its member. */
export const asOnlyMember = <Member extends Plan>({ members, ...whole }: SetPlan<Member>): Member => ({
  ...itemAt(members, 0),
  ...whole,
});
