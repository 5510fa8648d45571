/** Running other programs. Nothing here needs a package, since it runs before any is installed. */

import { spawnSync } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import path from 'node:path';

export const root = path.resolve(import.meta.dirname, '..');

/** This machine's platform, as Node and VS Code name it. */
export const HOST = `${process.platform}-${process.arch}`;

/** A failure that needs no stack trace. */
export class StepError extends Error {}

/** @typedef {import('node:child_process').SpawnSyncOptions} Options */

/**
 * Output goes to stderr, because `npm pack` prints its result on stdout.
 * @param {string} command
 * @param {string[]} args
 * @param {Options} [options]
 */
export function succeeds(command, args, options) {
  return spawn(command, args, { stdio: ['ignore', 2, 2], ...options }).status === 0;
}

/**
 * What a program prints, or nothing if it fails.
 * @param {string} command
 * @param {string[]} args
 * @param {Options} [options]
 */
export function outputOf(command, args, options) {
  const { status, stdout } = spawn(command, args, { maxBuffer: Infinity, ...options });
  return status === 0 ? String(stdout) : undefined;
}

/** @type {(command: string, args: string[], options: Options) => ReturnType<typeof spawnSync>} */
function spawn(command, args, options) {
  if (process.platform !== 'win32' || command !== 'npm')
    return spawnSync(command, args, { cwd: root, ...options });
  // There npm is a batch file, which takes a shell to start. No path on Windows can hold a quote.
  const line = [command, ...args.map((argument) => `"${argument}"`)].join(' ');
  return spawnSync(line, { cwd: root, shell: true, ...options });
}

/**
 * @param {string} command
 * @param {string[]} args
 * @param {Options} [options]
 */
export function run(command, args, options) {
  if (!succeeds(command, args, options)) throw new StepError(`"${command} ${args.join(' ')}" failed.`);
}

/**
 * The full path of the first of these programs that is on the PATH.
 * @param {string[]} names
 */
export function findProgram(...names) {
  const folders = (process.env.PATH ?? '').split(path.delimiter);
  const suffix = process.platform === 'win32' ? '.exe' : '';
  return names.flatMap((name) => folders.map((folder) => path.join(folder, name + suffix))).find(existsSync);
}

/**
 * Runs a script's work, if the script is the one that Node was started with.
 * @param {ImportMeta} script
 * @param {() => unknown} work
 */
export async function main(script, work) {
  const [, started] = process.argv;
  // Node follows links to a script, such as /tmp on macOS.
  if (!started || !existsSync(started) || realpathSync(started) !== script.filename) return;
  try {
    await work();
  } catch (error) {
    console.error(error instanceof StepError ? error.message : error);
    process.exitCode = 1;
  }
}
