/** Timing whole processes, and printing results. Memory is read from /proc, so it needs Linux. */

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import path from 'node:path';

import { median } from 'd3';

import { root } from '../support/files.mjs';

export const quantlens = (...args) => [process.execPath, path.join(root, 'dist/cli.js'), ...args];
export const peer = (python, script, ...args) => [
  python,
  path.join(import.meta.dirname, 'peers', script),
  ...args,
];

/** Records the peak resident MiB of a process and of each of its descendants. */
function notePeaks(pid, peaks) {
  try {
    const kibibytes = /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1];
    peaks.set(pid, kibibytes / 1024);
    for (const child of readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g) ?? [])
      notePeaks(child, peaks);
  } catch {
    // It has just exited.
  }
}

/** The memory is the sum of the peaks of all its processes. */
export async function timed([command, ...args], env = {}) {
  const started = performance.now();
  const child = spawn(command, args, { env: { ...process.env, ...env } });
  const [peaks, output] = [new Map(), { stdout: '', stderr: '' }];
  for (const stream in output) child[stream].on('data', (text) => (output[stream] += text));
  const watch = setInterval(() => notePeaks(child.pid, peaks), 25);
  const [code] = await once(child, 'close').finally(() => clearInterval(watch));
  if (code !== 0) throw new Error(`${command} ${args.join(' ')} failed:\n${output.stderr.slice(-2000)}`);
  return {
    seconds: (performance.now() - started) / 1000,
    mebibytes: [...peaks.values()].reduce((a, b) => a + b, 0),
    stdout: output.stdout,
  };
}

/** Runs the commands in turn, several times over, so that each meets the same machine. Gives each one's runs. */
export async function alternate(rounds, ...commands) {
  const runs = commands.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, command] of commands.entries()) runs[index].push(await timed(command));
  }
  return runs;
}

export const typical = (runs, figure = 'seconds') => median(runs, (run) => run[figure]);

export const jsonLines = ({ stdout }) =>
  stdout
    .split('\n')
    .filter((line) => line.startsWith('{'))
    .map((line) => JSON.parse(line));

/** `target` is ['at most' | 'at least', number]. */
export function show(what, value, unit, target) {
  const met = target && (target[0] === 'at most' ? value <= target[1] : value >= target[1]);
  const verdict = target ? `  (${target.join(' ')}: ${met ? 'met' : 'MISSED'})` : '';
  console.log(`  ${what.padEnd(58)} ${String(Number(value.toPrecision(3))).padStart(8)} ${unit}${verdict}`);
}

/** Every file is measured by the same ruler, whoever wrote it. */
export async function score(model, file, text) {
  const run = await timed(quantlens('compare', model, file, '--text', ...(text ? [text] : []), '--json'));
  return JSON.parse(run.stdout).candidates[0];
}

export const showRow = (...cells) => console.log(`| ${cells.join(' | ')} |`);

export const asRatio = (ratio, most = Infinity) => `${ratio.toFixed(2)}${ratio > most ? ' MISSED' : ''}`;

export const withError = ({ kl, klError }) => `${kl.toPrecision(3)} ± ${klError.toPrecision(2)}`;
