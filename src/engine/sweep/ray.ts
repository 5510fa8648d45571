/** Runs points as jobs on a Ray cluster, through its Jobs API. Each reserves what it needs, and Ray schedules them. */

import path from 'node:path';
import { setTimeout } from 'node:timers/promises';

import { max } from 'd3-array';

import type { EngineSettings } from '../../protocol/engine';
import { badInput, badUsage } from '../../protocol/errors';
import type { Comparison } from '../../protocol/jobs';
import { POINT_MARK, type RayOptions } from '../../protocol/sweep';
import { formatBytes, plural } from '../../protocol/wording';
import { PACKAGE_ROOT } from '../../tensor/package-root';
import { ANSWER_MS, Cluster, type Job, POLL_MS, type Resources } from './cluster';
import type { Runner } from './sweep';

/** A cancelled sweep has little time left. */
const STOP_MS = 1500;

const quoted = (word: string): string => `'${word.replaceAll("'", `'\\''`)}'`;

interface Watcher {
  signal: AbortSignal;
  notify: (notice: string) => void;
}

/** Workers must see the model and the texts at the same paths. */
export async function connectToRay(
  { url, command, retries }: RayOptions,
  settings: EngineSettings,
  { signal, notify }: Watcher,
): Promise<Runner> {
  if (!/^https?:\/\//i.test(url))
    throw badUsage(
      `--ray takes the address of a Ray dashboard, such as http://127.0.0.1:8265, and got "${url}".`,
    );
  const cluster = new Cluster(url);
  if (!(await cluster.ask('version', signal)))
    throw badInput(`${url} has no Ray Jobs API. Give the address of the cluster's dashboard.`);
  const { precision = 'fast', threads = 1, seed = 0 } = settings;
  const nodes = await cluster.nodes(signal);
  if (nodes.length === 0)
    notify(`Ray at ${url} lists no nodes, so jobs are planned for this machine's memory and reserve no GPU.`);
  const { gpus, deviceFlags } = deviceOn(nodes, settings, notify);
  const suitable = nodes.filter((node) => holds(node, { cpus: threads, gpus, memoryBytes: 0 }));
  const mostMemory = max(suitable, ({ memoryBytes }) => memoryBytes);
  const start =
    command ?? [process.execPath, path.join(PACKAGE_ROOT, 'dist', 'cli.js')].map(quoted).join(' ');
  const flags = `${deviceFlags} --precision ${precision} --threads ${threads} --seed ${seed}`;

  return async ({ name, request, key, memoryWithin }, advance) => {
    const memoryBytes = settings.memoryBytes ?? (await memoryWithin(mostMemory));
    const reserved = { cpus: threads, gpus, memoryBytes };
    if (isBeyond(nodes, reserved))
      notify(`${name} needs ${describe(reserved)}, which no node has. It waits for one to join.`);
    const encoded = Buffer.from(JSON.stringify(request)).toString('base64url');
    const submission = {
      entrypoint: `${start} point ${encoded} ${flags} --memory ${memoryBytes}`,
      entrypoint_num_cpus: threads,
      entrypoint_num_gpus: gpus,
      entrypoint_memory: memoryBytes,
    };
    let tries = 0;
    let cause = '';
    // A job's name follows from its point, so a sweep that is run again finds the jobs of the last run.
    for (let attempt = 0; tries <= retries; attempt++) {
      const id = `quantlens-${key.slice(0, 24)}-${attempt}`;
      const found = await cluster.statusOf(id, signal);
      if (found?.status === 'FAILED' || found?.status === 'STOPPED') continue;
      const job = await finish(cluster, id, found ?? submission, signal, () => advance(0));
      if (neverStarted(job)) {
        if (!isBeyond(await cluster.nodes(signal), reserved)) continue;
        throw badInput(
          `no node of the cluster has ${describe(reserved)}. Add such a node, or ask for less with --memory, --threads or --device cpu.`,
        );
      }
      const lines = ((await cluster.ask<{ logs: string }>(`jobs/${id}/logs`, signal))?.logs ?? '').split(
        '\n',
      );
      const result = job.status === 'SUCCEEDED' && lines.findLast((line) => line.startsWith(POINT_MARK));
      if (result) return JSON.parse(result.slice(POINT_MARK.length)) as Comparison;
      tries++;
      cause =
        lines.findLast((line) => line.startsWith('quantlens: '))?.slice('quantlens: '.length) ??
        job.message?.trim() ??
        job.status;
    }
    throw badInput(`its job on Ray failed ${plural(tries, 'time')}: ${cause}`);
  };
}

/** Takes up a job that is there, or submits one, and waits for its end. Cancelling stops it. */
async function finish(
  cluster: Cluster,
  id: string,
  given: Job | { entrypoint: string },
  signal: AbortSignal,
  onPoll: () => void,
): Promise<Job> {
  try {
    // Cancelling must not leave it unknown whether a job was made.
    if (!('status' in given))
      await cluster.ask('jobs/', AbortSignal.timeout(ANSWER_MS), { submission_id: id, ...given });
    let job: Job = 'status' in given ? given : { status: 'PENDING' };
    while (job.status === 'PENDING' || job.status === 'RUNNING') {
      onPoll();
      await setTimeout(POLL_MS, undefined, { signal });
      job = (await cluster.statusOf(id, signal)) ?? {
        status: 'FAILED',
        message: 'the cluster no longer knows it',
      };
    }
    return job;
  } finally {
    if (signal.aborted)
      await cluster.ask(`jobs/${id}/stop`, AbortSignal.timeout(STOP_MS), {}).catch(() => undefined);
  }
}

/** Ray fails a job that has waited 15 minutes for its resources. Older versions say so only in words. */
const neverStarted = ({ status, error_type: type, message = '' }: Job): boolean =>
  status === 'FAILED' &&
  (type === 'JOB_SUPERVISOR_ACTOR_START_TIMEOUT' ||
    message.startsWith('Job supervisor actor failed to start within'));

/** Every point runs the model, so each takes a GPU if the cluster has any to give. */
function deviceOn(
  nodes: Resources[],
  { device }: EngineSettings,
  notify: Watcher['notify'],
): { gpus: number; deviceFlags: string } {
  if (device === 'cpu') return { gpus: 0, deviceFlags: '--device cpu' };
  if (nodes.some(({ gpus }) => gpus >= 1)) {
    if (device.startsWith('gpu:')) notify(`Ray gives each job a GPU, which it takes in place of ${device}.`);
    return { gpus: 1, deviceFlags: `--device ${device === 'auto' ? device : 'gpu'} --reserved-gpu` };
  }
  if (device === 'auto') return { gpus: 0, deviceFlags: '--device cpu' };
  notify(
    'Ray knows of no GPU, so none is reserved, and the jobs of a node share one. Start its nodes with --num-gpus.',
  );
  return { gpus: 0, deviceFlags: `--device ${quoted(device)}` };
}

const holds = (node: Resources, wanted: Resources): boolean =>
  node.cpus >= wanted.cpus && node.gpus >= wanted.gpus && node.memoryBytes >= wanted.memoryBytes;

/** Whether the nodes are known, and none would hold it even if it were idle. */
const isBeyond = (nodes: Resources[], wanted: Resources): boolean =>
  nodes.length > 0 && !nodes.some((node) => holds(node, wanted));

const describe = ({ cpus, gpus, memoryBytes }: Resources): string =>
  `${plural(cpus, 'CPU')}${gpus > 0 ? ', a GPU' : ''} and ${formatBytes(memoryBytes)} of memory`;
