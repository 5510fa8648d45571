/** Running other programs. Nothing here needs a package, since it runs before any is installed. */

import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import path from 'node:path';

export const root = path.resolve(import.meta.dirname, '..');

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
  // On Windows, npm is a batch file.
  const shell = process.platform === 'win32' && command === 'npm';
  return spawnSync(command, args, { cwd: root, stdio: ['ignore', 2, 2], shell, ...options }).status === 0;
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
  if (path.resolve(process.argv[1] ?? '') !== script.filename) return;
  try {
    await work();
  } catch (error) {
    console.error(error instanceof StepError ? error.message : error);
    process.exitCode = 1;
  }
}
