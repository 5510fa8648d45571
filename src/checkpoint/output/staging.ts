/** Output is written to a hidden folder beside its destination, and renamed when whole. */

import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { mkdir, readdir, rm, stat } from 'node:fs/promises';
import { hostname } from 'node:os';
import path from 'node:path';

import { badInput, type Failure, report } from '../../protocol/errors';
import type { Destination } from '../../protocol/jobs';
import { errorCode } from '../files';
import { isHeld, patiently } from '../patience';

const PREFIX = '.quantlens-partial-';
/** A process id means something only on its own machine, and disks are shared. */
const OWN_PREFIX = `${PREFIX}${hostname().replace(/\W/g, '')}-`;
/** An empty file with this ending marks the folder of the same name as a finished result. */
const KEEP = '.keep';

export const isStaging = (name: string): boolean => name.startsWith(PREFIX);

/** `out` itself if it exists: it may be a mount, and a rename cannot cross disks. */
export async function nearestFolder(out: string): Promise<string> {
  const isFolder = (await stat(out).catch(() => undefined))?.isDirectory();
  return isFolder || out === path.dirname(out) ? out : nearestFolder(path.dirname(out));
}

/** Removes what jobs that are no longer running left near `out`, but for finished results. */
export async function sweepAbandoned(out: string): Promise<void> {
  const folder = await nearestFolder(path.resolve(out));
  for (const name of await readdir(folder).catch(() => [])) {
    if (!name.startsWith(OWN_PREFIX) || isRunning(parseInt(name.slice(OWN_PREFIX.length)))) continue;
    const staging = path.join(folder, path.basename(name, KEEP));
    const holdsResult = existsSync(staging + KEEP) && (await readdir(staging).catch(() => [])).length > 0;
    if (!holdsResult) await removeStaging(path.join(folder, name));
  }
}

/** What cannot be removed now is left to the next job's sweep. */
const removeStaging = (place: string): Promise<void> =>
  rm(place, { recursive: true, force: true, maxRetries: 3 }).catch(() => undefined);

/** For a step whose failure must not hide how the job went. */
function attempt(step: () => void): void {
  try {
    step();
  } catch (error) {
    if (!errorCode(error)) throw error;
  }
}

/** Windows refuses to make the root of a drive, though it is there. */
export function makeFolder(folder: string): void {
  if (!existsSync(folder)) mkdirSync(folder, { recursive: true });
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
  /** An empty file that holds the place of one of ours. */
  private reserved?: string;
  private isStranded = false;

  private constructor(
    readonly folder: string,
    private readonly destination: Destination,
    private readonly isExpendable: boolean,
  ) {}

  /** A result that cannot be moved into place is kept where it is, unless it `isExpendable`. */
  static async create(destination: Destination, { isExpendable = false } = {}): Promise<Staging> {
    await sweepAbandoned(destination.out);
    const folder = path.join(
      await nearestFolder(destination.out),
      `${OWN_PREFIX}${process.pid}-${randomBytes(4).toString('hex')}`,
    );
    await mkdir(folder);
    return new Staging(folder, destination, isExpendable);
  }

  /**
   * In a folder that exists, only the old model's files go: those replaced unless `isKept`, and those `isOutdated`.
   * This is synchronous, so that a request to cancel cannot fall between two renames.
   */
  publish(isOutdated: (name: string) => boolean, isKept: (name: string) => boolean = () => false): void {
    const { out, force } = this.destination;
    if (path.dirname(this.folder) !== out)
      return this.keepOnFailure(() => {
        makeFolder(path.dirname(out));
        patiently(() => this.unlessOvertaken(() => renameSync(this.folder, out)));
      });
    const old = readdirSync(out).filter((name) => !isStaging(name));
    if (old.length > 0 && !force) throw overtaken(out);
    const fresh = readdirSync(this.folder, { withFileTypes: true }).filter(
      ({ name }) => !(isKept(name) && old.some(isKept)),
    );
    const remove = (name: string): void =>
      patiently(() => rmSync(path.join(out, name), { force: true, recursive: true }));
    const firstFile = fresh.find((entry) => entry.isFile());
    this.keepOnFailure(() => {
      if (firstFile) this.reserve(path.join(out, firstFile.name));
      for (const entry of fresh) {
        // A rename replaces a file, but not a folder.
        if (entry.isDirectory() && old.includes(entry.name)) remove(entry.name);
        this.move(entry.name, out);
      }
    });
    for (const name of old) if (isOutdated(name) && !fresh.some((entry) => entry.name === name)) remove(name);
  }

  /** For output that is one file, perhaps with others beside it. */
  publishFiles(): void {
    const { out } = this.destination;
    const main = path.basename(out);
    const others = readdirSync(this.folder).filter((name) => name !== main);
    this.keepOnFailure(() => {
      makeFolder(path.dirname(out));
      this.reserve(out);
      // If the old file is in use and cannot be replaced, it keeps its own record.
      for (const name of [main, ...others]) this.move(name, path.dirname(out));
    });
  }

  private move(name: string, folder: string): void {
    const target = path.join(folder, name);
    patiently(() => renameSync(path.join(this.folder, name), target));
    if (target === this.reserved) this.reserved = undefined;
  }

  /** Of two jobs that finish in the same instant, only one can create the file. */
  private reserve(file: string): void {
    if (this.destination.force) return;
    this.unlessOvertaken(() => writeFileSync(file, '', { flag: 'wx' }));
    this.reserved = file;
  }

  private unlessOvertaken(step: () => void): void {
    try {
      step();
    } catch (error) {
      throw existsSync(this.destination.out) && isTaken(error) ? overtaken(this.destination.out) : error;
    }
  }

  private keepOnFailure(moves: () => void): void {
    const mark = this.folder + KEEP;
    // The mark comes first, since the process may be killed while it waits for a file.
    if (!this.isExpendable) attempt(() => writeFileSync(mark, ''));
    try {
      moves();
    } catch (error) {
      const { reserved } = this;
      if (reserved) attempt(() => rmSync(reserved));
      this.isStranded = !this.isExpendable && !!errorCode(error);
      throw this.isStranded ? this.explainStranding(error) : error;
    } finally {
      if (!this.isStranded) attempt(() => rmSync(mark, { force: true }));
    }
  }

  private explainStranding(error: unknown): Failure {
    const cause = isHeld(error)
      ? 'another program has it open, or permission is denied'
      : report(error).message;
    return badInput(
      `The result is finished, but cannot be moved to ${this.destination.out}: ${cause}. ` +
        `What has not been moved is kept in ${this.folder}. Move it from there, or delete that folder.`,
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.isStranded) await removeStaging(this.folder);
  }
}
