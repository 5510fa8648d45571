/**
 * Sweeps on a real Ray cluster. Ray may look for outside addresses by itself, so once it is
 * installed, this script starts again in namespaces of its own, where the only network is loopback.
 */

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { setTimeout } from 'node:timers/promises';

import { root, run, succeeds } from '../../scripts/shell.mjs';
import { ISOLATED, needRay, RAY } from '../../scripts/system.mjs';

const DASHBOARD = 'http://127.0.0.1:8265';
const PATIENCE_MS = 180_000;
/** In place of Ray's 15 minutes. */
const QUEUE_SECONDS = 10;

// The cluster and the sweeps inherit it.
process.env.RAY_AUTH_TOKEN = randomUUID();

async function ask(route) {
  const headers = { authorization: `Bearer ${process.env.RAY_AUTH_TOKEN}` };
  return (await fetch(`${DASHBOARD}/api/${route}`, { headers })).json();
}

const listJobs = () => ask('jobs/');

/** What Ray holds for the job that is running. */
async function reservedResources() {
  const { data } = await ask('v0/actors?detail=true');
  return data.result.result.find(
    ({ state, class_name: name }) => state === 'ALIVE' && name === 'JobSupervisor',
  ).required_resources;
}

const hasWaitedOut = (job) => job.error_type === 'JOB_SUPERVISOR_ACTOR_START_TIMEOUT';

async function until(what, find) {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await setTimeout(50)) {
    const found = await find();
    if (found) return found;
  }
  throw new Error(`Waited in vain for ${what}.`);
}

function sweep(folder, name, fields, ...options) {
  const file = path.join(folder, `${name}.json`);
  const text = { sequences: 2, length: 128 };
  writeFileSync(file, JSON.stringify({ model: path.join(root, 'media/sample'), text, ...fields }));
  const child = spawn(
    process.execPath,
    [path.join(root, 'dist/cli.js'), 'sweep', file, '--threads', '1', ...options],
    {
      env: { ...process.env, QUANTLENS_CACHE: path.join(folder, `${name}-cache`) },
      stdio: ['ignore', 'ignore', 'inherit'],
    },
  );
  // Times differ from run to run.
  const points = () =>
    JSON.parse(readFileSync(path.join(folder, `${name}.quantlens-results.json`), 'utf8')).points.map(
      (point) => ({ ...point, seconds: undefined }),
    );
  return { child, ended: once(child, 'close').then(([status]) => ({ status, points: points() })) };
}

/** A job's engine that has saved a layer, so is under way. Only this script's own processes can be seen here. */
function busyEngine(cache) {
  if (!succeeds('sh', ['-c', 'ls "$0"/*/sequential', cache], { stdio: 'ignore' })) return undefined;
  const isWorker = (pid) => {
    try {
      return (
        readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes('engine.js') &&
        readFileSync(`/proc/${pid}/environ`, 'utf8').includes(`QUANTLENS_CACHE=${cache}\0`)
      );
    } catch {
      return false;
    }
  };
  return readdirSync('/proc').find(isWorker);
}

async function check(folder) {
  const cache = path.join(folder, 'workers');
  const quiet = {
    stdio: ['ignore', 'ignore', 'inherit'],
    env: {
      ...process.env,
      QUANTLENS_CACHE: cache,
      RAY_USAGE_STATS_ENABLED: '0',
      RAY_JOB_START_TIMEOUT_SECONDS: String(QUEUE_SECONDS),
    },
  };
  const head = [
    '--head',
    '--node-ip-address=127.0.0.1',
    '--dashboard-host=127.0.0.1',
    '--disable-usage-stats',
    '--num-cpus=1',
    '--num-gpus=1',
    '--memory=4000000000',
  ];
  run('ip', ['link', 'set', 'lo', 'up']);
  assert.deepEqual(Object.keys(os.networkInterfaces()), ['lo']);
  run(
    RAY,
    ['start', ...head, '--object-store-memory=100000000', `--temp-dir=${path.join(folder, 'ray')}`],
    quiet,
  );
  await until('the dashboard', () => listJobs().catch(() => undefined));

  const grid = {
    recipe: { method: 'loaq', calibration: { sequences: 8, length: 128 } },
    grid: { format: ['int3', 'nf4'] },
  };
  const onRay = sweep(folder, 'ray', grid, '--ray', DASHBOARD);
  const find = () => (assert.equal(onRay.child.exitCode, null), busyEngine(cache));
  const busy = await until('a job under way', find);
  const environment = readFileSync(`/proc/${busy}/environ`, 'utf8').split('\0');
  const reserved = await reservedResources();
  process.kill(Number(busy), 'SIGKILL');
  const remote = await onRay.ended;
  const started = (await listJobs()).filter((job) => !hasWaitedOut(job));
  assert.deepEqual(started.map(({ status }) => status).sort(), ['FAILED', 'SUCCEEDED', 'SUCCEEDED']);
  assert.deepEqual(remote, await sweep(folder, 'local', grid).ended);
  assert.equal(remote.status, 0);
  console.log('A job that was killed ran again, and the results equal the local ones.');

  assert.ok(environment.includes('QUANTLENS_GPU=0'));
  assert.equal(reserved.GPU, 1);
  assert.ok(reserved.memory > 3e8 && reserved.memory < 1e9);
  assert.ok(started.some(({ entrypoint }) => entrypoint.endsWith(`--memory ${reserved.memory}`)));
  console.log('Ray held a GPU and the memory of its plan for it, and it was told of both.');

  const long = sweep(
    folder,
    'long',
    { points: [{ method: 'signround-v2', 'signs.steps': 100000 }] },
    '--ray',
    DASHBOARD,
  );
  const { submission_id: id } = await until('a long job', async () =>
    (await listJobs()).find(({ status }) => status === 'RUNNING'),
  );
  const earlier = (await listJobs()).filter(hasWaitedOut).length;
  const queued = sweep(
    folder,
    'queued',
    { points: [{ format: 'int5' }] },
    '--ray',
    DASHBOARD,
    '--retries',
    '0',
  );
  await until('a job to wait too long', async () => (await listJobs()).filter(hasWaitedOut).length > earlier);
  long.child.kill('SIGINT');
  assert.equal((await long.ended).status, 130);
  await until('it to stop', async () =>
    (await listJobs()).some((job) => job.submission_id === id && job.status === 'STOPPED'),
  );
  console.log('Cancelling stopped its job.');
  assert.equal((await queued.ended).status, 0);
  console.log('A job that Ray gave up in the queue ran afterwards, with no retries.');

  const huge = await sweep(
    folder,
    'huge',
    { points: [{ format: 'int6' }] },
    '--ray',
    DASHBOARD,
    '--memory',
    '1TB',
  ).ended;
  assert.match(huge.points[0].failure, /no node of the cluster has 1 CPU, a GPU and 1.00 TB/);
  console.log('A job that no node could hold said so.');

  const hopeless = await sweep(
    folder,
    'hopeless',
    { points: [{ format: 'int4:block=48' }] },
    '--ray',
    DASHBOARD,
    '--retries',
    '1',
  ).ended;
  assert.equal(hopeless.status, 1);
  assert.match(hopeless.points[0].failure, /failed 2 times: .*does not divide/);
  console.log('A point that cannot work gave its reason.');
}

if (process.argv[2]) {
  // Ray ends with this process, which is the first of its namespace.
  await check(process.argv[2]);
  process.exit();
} else {
  const obstacle = needRay();
  if (obstacle) throw new Error(`Ray cannot be tested: ${obstacle}.`);
  const folder = mkdtempSync(path.join(os.tmpdir(), 'ql-'));
  process.exitCode = Number(
    !succeeds('unshare', [...ISOLATED, process.execPath, import.meta.filename, folder], { stdio: 'inherit' }),
  );
  rmSync(folder, { recursive: true, force: true });
}
