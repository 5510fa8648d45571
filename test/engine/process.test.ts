/** The engine as a real child process. */

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import path from 'node:path';

import { expect, test, vi } from 'vitest';

import { Engine } from '../../src/engine/client';
import { root } from '../support/files.mjs';
import { CLI, cli, scratch } from '../support/harness';
import { saveLlama, saveSparseLlama } from '../support/synthetic.mjs';

const startEngine = () => new Engine(path.join(root, 'dist/engine.js'), { device: 'cpu' });

/** Large enough to be caught in the act. */
function longJob() {
  const parent = scratch();
  const model = saveSparseLlama(scratch(), { layers: 60, width: 2048, hidden: 2048 });
  const stagingName = () => readdirSync(parent)[0] ?? expect.fail('the job has not begun to write');
  // The staging folder is named after the process that writes it.
  const enginePid = () =>
    vi.waitFor(() => Number(stagingName().split('-').at(-2)), { timeout: 30_000, interval: 5 });
  return { parent, enginePid, request: { path: model, format: 'int2', out: path.join(parent, 'out') } };
}

const startCli = ({ path: model, format, out }) =>
  spawn(process.execPath, [CLI, 'quantize', model, '--format', format, '--out', out], { stdio: 'ignore' });

test('a killed job ends with a message and no output, while the viewer answers throughout', async () => {
  using engine = startEngine();
  const { parent, request, enginePid } = longJob();
  const job = engine.run('quantize', request).catch((error) => error);
  const pid = await enginePid();
  expect((await engine.ask('inspect', request)).architecture).toBe('llama');
  process.kill(pid, 'SIGKILL');
  expect(await job).toMatchObject({
    kind: 'input',
    message: expect.stringContaining('The engine stopped unexpectedly (SIGKILL)'),
  });
  expect(readdirSync(parent)).toEqual([]);
  expect((await engine.ask('inspect', request)).architecture).toBe('llama');
});

test.each([
  ['at once', () => {}],
  ['even if it hangs', (pid) => process.kill(pid, 'SIGSTOP')],
])('a cancelled job ends %s', async (_, meddle) => {
  using engine = startEngine();
  const { parent, request, enginePid } = longJob();
  const controller = new AbortController();
  const job = engine.run('quantize', request, { signal: controller.signal });
  meddle(await enginePid());
  controller.abort();
  await expect(job).rejects.toMatchObject({ kind: 'cancelled' });
  expect(readdirSync(parent)).toEqual([]);
});

test.each([
  ['SIGINT', 130],
  ['SIGKILL', null],
])('%s to the command line leaves nothing', async (signal, status) => {
  const { parent, request, enginePid } = longJob();
  const child = startCli(request);
  await enginePid();
  child.kill(signal);
  expect((await once(child, 'exit'))[0]).toBe(status);
  await vi.waitFor(() => expect(readdirSync(parent)).toEqual([]), { timeout: 30_000 });
});

test('what is left when both processes die goes with the next job', async () => {
  const { parent, request, enginePid } = longJob();
  const child = startCli(request);
  const pid = await enginePid();
  child.kill('SIGSTOP');
  process.kill(pid, 'SIGKILL');
  child.kill('SIGKILL');
  await once(child, 'exit');
  expect(readdirSync(parent)).toEqual([expect.stringMatching(/^\.quantlens-partial-/)]);
  await vi.waitFor(() => expect(() => process.kill(pid, 0)).toThrow(), { timeout: 30_000 });
  expect(cli('quantize', saveLlama(scratch()), '--out', request.out).status).toBe(0);
  expect(readdirSync(parent)).toEqual(['out']);
});
