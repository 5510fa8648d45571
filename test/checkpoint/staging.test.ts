/** Publishing a result while another program holds a file, as a virus scanner does on Windows. */

import { existsSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import path from 'node:path';

import { afterEach, beforeEach, expect, test, vi } from 'vitest';

import { Staging, sweepAbandoned } from '../../src/checkpoint/output/staging';
import { put } from '../support/files.mjs';
import { scratch } from '../support/harness';

vi.mock('node:fs', async (original) => {
  const fs = await original();
  return { ...fs, renameSync: vi.fn(fs.renameSync) };
});

const refuse = (code) => () => {
  throw Object.assign(new Error(code), { code, syscall: 'rename' });
};

let sleeps;
beforeEach(() => void (sleeps = vi.spyOn(Atomics, 'wait').mockReturnValue('timed-out')));
afterEach(() => {
  renameSync.mockReset();
  vi.restoreAllMocks();
});

const publishFolder = (staging) => staging.publish(() => false);

const KINDS = {
  'a file': { out: 'model', publish: (staging) => staging.publishFiles() },
  'a new folder': { out: 'new', publish: publishFolder },
  'a folder that exists': { out: '.', publish: publishFolder },
};

async function write(home, kind, options) {
  await using staging = await Staging.create({ out: path.join(home, KINDS[kind].out) }, options);
  put(path.join(staging.folder, 'model'), 'hours of work');
  KINDS[kind].publish(staging);
}

/** As the next job does, once this process has gone. */
async function sweepLater(home) {
  vi.spyOn(process, 'kill').mockImplementation(refuse('ESRCH'));
  await sweepAbandoned(home);
}

test.each(Object.keys(KINDS))('%s is published once it is let go', async (kind) => {
  const home = scratch();
  for (const code of ['EPERM', 'EBUSY', 'EACCES']) renameSync.mockImplementationOnce(refuse(code));
  await write(home, kind);
  const file = kind === 'a new folder' ? path.join('new', 'model') : 'model';
  expect(readFileSync(path.join(home, file), 'utf8')).toBe('hours of work');
  expect(readdirSync(home)).toHaveLength(1);
});

test.each(Object.keys(KINDS))('%s that is never let go is kept, by later jobs too', async (kind) => {
  const home = scratch();
  renameSync.mockImplementation(refuse('EPERM'));
  const { message } = await write(home, kind).catch((error) => error);
  const [, kept] = /another program has it open.* is kept in (.*)\. Move it/.exec(message);
  expect(sleeps.mock.calls.reduce((sum, call) => sum + call[3], 0)).toBeGreaterThanOrEqual(30_000);
  expect(existsSync(path.join(home, 'model'))).toBe(false);

  await sweepLater(home);
  expect(readFileSync(path.join(kept, 'model'), 'utf8')).toBe('hours of work');
  rmSync(path.join(kept, 'model'));
  await sweepLater(home);
  expect(readdirSync(home)).toEqual([]);
});

test('another fault is not waited for, and loses nothing either', async () => {
  renameSync.mockImplementation(refuse('EIO'));
  await expect(write(scratch(), 'a file')).rejects.toThrow(/: EIO\. What has not been moved is kept in /);
  expect(sleeps).not.toHaveBeenCalled();
});

test('what is expendable leaves nothing', async () => {
  const home = scratch();
  renameSync.mockImplementation(refuse('EPERM'));
  await expect(write(home, 'a file', { isExpendable: true })).rejects.toThrow('EPERM');
  expect(readdirSync(home)).toEqual([]);
});
