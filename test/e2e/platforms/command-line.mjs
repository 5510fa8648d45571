/** Runs the command line of an installed Quantlens, whose folder is QUANTLENS_INSTALLED. */

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';

const INSTALLED = process.env.QUANTLENS_INSTALLED;

export const hashOf = (file) => createHash('sha256').update(readFileSync(file)).digest('hex');

/** A folder with the sample and a cache of its own. Its name has spaces and letters beyond one code page. */
export class Workplace {
  folder = realpathSync.native(mkdtempSync(path.join(os.tmpdir(), 'my models é 模型 ')));
  sample = this.at('sample');
  cache = this.at('cache');

  constructor() {
    cpSync(path.join(INSTALLED, 'media/sample'), this.sample, { recursive: true });
    mkdirSync(this.cache);
  }

  at(...names) {
    return path.join(this.folder, ...names);
  }

  /** What commands have left here. */
  results() {
    return readdirSync(this.folder)
      .filter((name) => name !== 'sample' && name !== 'cache')
      .sort();
  }

  /** `meddling` is for meddle.cjs. */
  start(args, meddling) {
    const preload = `--require ${JSON.stringify(path.join(import.meta.dirname, 'meddle.cjs'))}`;
    const child = spawn(process.execPath, [path.join(INSTALLED, 'dist/cli.js'), ...args, '--device', 'cpu'], {
      cwd: this.folder,
      env: {
        ...process.env,
        ...meddling,
        ...(meddling && { NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} ${preload}` }),
        QUANTLENS_CACHE: this.cache,
      },
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    const printed = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr'])
      child[name].setEncoding('utf8').on('data', (text) => (printed[name] += text));
    return { child, ended: once(child, 'close').then(([status]) => ({ status, ...printed })) };
  }

  async run(args, meddling) {
    const result = await this.start(args, meddling).ended;
    assert.equal(result.status, 0, result.stderr);
    return result;
  }

  remove() {
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 });
  }
}

const ROUNDINGS = ['q4_0,q8_0,q4_k_m,q6_k,q2_k,iq4_xs', 'uint4:block=64,int8,nvfp4,mxfp4,fp8,nf4'];

/** Rounds the sample plainly, and gives the hash of every file written. Records are left out: they hold times. */
export async function hashRoundings(place) {
  const out = place.at('plain results');
  for (const formats of ROUNDINGS)
    await place.run(['quantize', place.sample, '--format', formats, '--out', out]);
  const files = readdirSync(out, { recursive: true }).filter((name) =>
    /\.(gguf|safetensors)$|config\.json$/.test(name),
  );
  return Object.fromEntries(
    files.map((name) => [name.replaceAll(path.sep, '/'), hashOf(path.join(out, name))]),
  );
}
