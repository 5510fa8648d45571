/** Output is written to a hidden folder beside its destination, and renamed when whole. */

import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { mkdir, readdir, rm, stat } from 'node:fs/promises';
import { hostname } from 'node:os';
import path from 'node:path';

import { badInput, type Failure } from '../../protocol/errors';
import type { Destination } from '../../protocol/jobs';

const PREFIX = '.quantlens-partial-';
/** A process id means something only on its own machine, and disks are shared. */
const OWN_PREFIX = `${PREFIX}${hostname().replace(/\W/g, '')}-`;

export const isStaging = (name: string): boolean => name.startsWith(PREFIX);

/** `out` itself if it exists: it may be a mount, and a rename cannot cross disks. */
export async function nearestFolder(out: string): Promise<string> {
  const isFolder = (await stat(out).catch(() => undefined))?.isDirectory();
  return isFolder || out === path.dirname(out) ? out : nearestFolder(path.dirname(out));
}

/** Removes what jobs that are no longer running left near `out`. */
export async function sweepAbandoned(out: string): Promise<void> {
  const folder = await nearestFolder(path.resolve(out));
  for (const name of await readdir(folder).catch(() => [])) {
    if (name.startsWith(OWN_PREFIX) && !isRunning(parseInt(name.slice(OWN_PREFIX.length)))) {
      await rm(path.join(folder, name), { recursive: true, force: true }).catch(() => undefined);
    }
  }
}

function isRunning(pid: number): boolean {
  try {
    // In a container, a process that was killed may never be reaped.
    const state = `/proc/${pid}/stat`;
    return process.kill(pid, 0) && !(existsSync(state) && /\) Z /.test(readFileSync(state, 'utf8')));
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}

/** Windows gives the last for a folder that is there. */
const isTaken = (error: unknown): boolean =>
  ['EEXIST', 'ENOTEMPTY', 'EPERM'].includes((error as NodeJS.ErrnoException).code ?? '');

const overtaken = (out: string): Failure =>
  badInput(`Something else wrote to ${out} meanwhile, and is left as it is. Choose another destination.`);

export class Staging implements AsyncDisposable {
  private constructor(
    readonly folder: string,
    private readonly destination: Destination,
  ) {}

  static async create(destination: Destination): Promise<Staging> {
    await sweepAbandoned(destination.out);
    const folder = path.join(
      await nearestFolder(destination.out),
      `${OWN_PREFIX}${process.pid}-${randomBytes(4).toString('hex')}`,
    );
    await mkdir(folder);
    return new Staging(folder, destination);
  }

  /**
   * In a folder that exists, only the old model's files go: those replaced unless `isKept`, and those `isOutdated`.
   * This is synchronous, so that a request to cancel cannot fall between two renames.
   */
  publish(isOutdated: (name: string) => boolean, isKept: (name: string) => boolean = () => false): void {
    const { out, force } = this.destination;
    if (path.dirname(this.folder) !== out) {
      mkdirSync(path.dirname(out), { recursive: true });
      return this.unlessOvertaken(() => renameSync(this.folder, out));
    }
    const old = readdirSync(out).filter((name) => !isStaging(name));
    if (old.length > 0 && !force) throw overtaken(out);
    const fresh = readdirSync(this.folder, { withFileTypes: true }).filter(
      ({ name }) => !(isKept(name) && old.some(isKept)),
    );
    const remove = (name: string): void => rmSync(path.join(out, name), { force: true, recursive: true });
    const firstFile = fresh.find((entry) => entry.isFile());
    if (firstFile) this.reserve(path.join(out, firstFile.name));
    for (const entry of fresh) {
      // A rename replaces a file, but not a folder.
      if (entry.isDirectory() && old.includes(entry.name)) remove(entry.name);
      renameSync(path.join(this.folder, entry.name), path.join(out, entry.name));
    }
    for (const name of old) if (isOutdated(name) && !fresh.some((entry) => entry.name === name)) remove(name);
  }

  /** For output that is one file, perhaps with others beside it. */
  publishFiles(): void {
    const { out } = this.destination;
    mkdirSync(path.dirname(out), { recursive: true });
    this.reserve(out);
    for (const name of readdirSync(this.folder))
      renameSync(path.join(this.folder, name), path.join(path.dirname(out), name));
  }

  /** Of two jobs that finish in the same instant, only one can create the file. */
  private reserve(file: string): void {
    if (!this.destination.force) this.unlessOvertaken(() => writeFileSync(file, '', { flag: 'wx' }));
  }

  private unlessOvertaken(step: () => void): void {
    try {
      step();
    } catch (error) {
      throw existsSync(this.destination.out) && isTaken(error) ? overtaken(this.destination.out) : error;
    }
  }

  [Symbol.asyncDispose](): Promise<void> {
    return rm(this.folder, { recursive: true, force: true });
  }
}
