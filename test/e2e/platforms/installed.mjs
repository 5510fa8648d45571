/** What an installed command line must do on every platform. It needs Node alone, so that it runs on any. */

import assert from 'node:assert/strict';
import { closeSync, existsSync, openSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';

import { hashOf, hashRoundings, Workplace } from './command-line.mjs';

const REFERENCE = JSON.parse(readFileSync(process.env.QUANTLENS_REFERENCE, 'utf8'));
const Q4_0 = REFERENCE['sample-Q4_0.gguf'];
const INT8 = REFERENCE['sample-int8/model.safetensors'];

const isWindows = process.platform === 'win32';

function scenario(title, work, isWanted = true) {
  if (!isWanted) return;
  test(title, { timeout: 900_000 }, async (context) => {
    const place = new Workplace();
    context.after(() => place.remove());
    await work(place, context);
  });
}

/** Fails if the job ends first. */
async function whileRunning({ child }, condition) {
  while (!condition()) {
    assert.equal(child.exitCode, null, 'the job ended too soon');
    await sleep(5);
  }
}

const round = (format, out, source = 'sample') => ['quantize', source, '--format', format, '--out', out];

scenario('plain rounding gives the bytes that it gives on Linux x64', async (place) => {
  assert.deepEqual(await hashRoundings(place), REFERENCE);
});

scenario('relative paths, with new folders and a separator at the end', async (place) => {
  const { sep } = path;
  await place.run(round('int8', `.${sep}new folder${sep}deeper${sep}`, `.${sep}sample${sep}`));
  assert.equal(hashOf(place.at('new folder/deeper/model.safetensors')), INT8);
});

scenario('renames that fail for a moment are tried again', async (place) => {
  await place.run(round('q4_0', 'small.gguf'), { QUANTLENS_REFUSALS: '3' });
  await place.run(round('int8', 'small'), { QUANTLENS_REFUSALS: '3' });
  assert.equal(readFileSync(path.join(place.cache, 'refused.txt'), 'utf8').trim().split('\n').length, 9);
  assert.equal(hashOf(place.at('small.gguf')), Q4_0);
  assert.equal(hashOf(place.at('small/model.safetensors')), INT8);
  assert.deepEqual(place.results(), ['small', 'small.gguf', 'small.gguf.quantlens-record.json']);
});

scenario(
  'GPTQ is cancelled, killed and resumed, to the bytes of a run that was not stopped',
  async (place) => {
    const text = ['--sequences', '4', '--length', '128'];
    const gptq = (out) => [...round('q4_0', out), '--method', 'gptq', ...text];
    const hasSavepoint = () =>
      readdirSync(place.cache).some((name) => existsSync(path.join(place.cache, name, 'sequential')));

    const trigger = path.join(place.cache, '.ctrl-c');
    const cancelled = place.start(
      gptq('resumed.gguf'),
      isWindows ? { QUANTLENS_CTRL_C: trigger } : undefined,
    );
    await whileRunning(cancelled, hasSavepoint);
    if (isWindows) writeFileSync(trigger, '');
    else cancelled.child.kill('SIGINT');
    assert.equal((await cancelled.ended).status, 130);
    assert.deepEqual(place.results(), []);

    const killed = place.start(gptq('resumed.gguf'));
    await whileRunning(killed, () => place.results().length > 0);
    // The staging folder is named after the process that writes it.
    process.kill(Number(place.results()[0].split('-').at(-2)), 'SIGKILL');
    assert.match((await killed.ended).stderr, /The engine stopped unexpectedly/);
    assert.deepEqual(place.results(), []);

    assert.match((await place.run(gptq('resumed.gguf'))).stderr, /Resuming.*kept from an earlier run/);
    assert.doesNotMatch((await place.run(gptq('whole.gguf'))).stderr, /Resuming/);
    assert.equal(hashOf(place.at('resumed.gguf')), hashOf(place.at('whole.gguf')));

    await place.run(round('q4_0', 'plain.gguf'));
    const { stdout } = await place.run([
      'compare',
      'sample',
      'whole.gguf',
      'plain.gguf',
      '--text',
      ...text,
      '--json',
    ]);
    const [calibrated, plain] = JSON.parse(stdout).candidates;
    assert.ok(calibrated.kl < plain.kl, `GPTQ has a KL of ${calibrated.kl}, and plain rounding ${plain.kl}`);
  },
);

scenario(
  'the root of a drive, forward slashes and a drive letter in lower case',
  async (place, context) => {
    const stem = `${path.parse(place.folder).root}quantlens ${process.pid}`;
    const files = ['Q4_0', 'Q8_0'].map((type) => `${stem}-${type}.gguf`);
    context.after(() => {
      for (const file of files)
        for (const own of [file, `${file}.quantlens-record.json`]) rmSync(own, { force: true });
    });
    const source = place.sample.replaceAll('\\', '/').replace(/^\w/, (letter) => letter.toLowerCase());
    await place.run(round('q4_0,q8_0', `${stem}.gguf`, source));
    assert.equal(hashOf(files[0]), Q4_0);
  },
  isWindows,
);

scenario(
  'the source is not written to under a name in another case',
  async (place) => {
    const before = hashOf(place.at('sample/model.safetensors'));
    const { stderr } = await place.start([...round('int8', place.at('SAMPLE')), '--force']).ended;
    assert.match(stderr, /is or holds the model being read/);
    assert.equal(hashOf(place.at('sample/model.safetensors')), before);
  },
  process.platform !== 'linux',
);

/** libuv's flag for a handle that shares its file with no other. */
const EXCLUSIVE = 0x10000000;

scenario(
  'a file that another program has open is replaced once that lets go',
  async (place) => {
    const out = place.at('small.gguf');
    writeFileSync(out, 'old');
    const handle = openSync(out, EXCLUSIVE);
    const job = place.start([...round('q4_0', out), '--force']);
    await whileRunning(job, () => place.results().some((name) => name.endsWith('.keep')));
    await sleep(1000);
    assert.equal(job.child.exitCode, null);
    closeSync(handle);
    assert.equal((await job.ended).status, 0);
    assert.equal(hashOf(out), Q4_0);
  },
  isWindows,
);
