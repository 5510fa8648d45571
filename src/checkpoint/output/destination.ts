/** What stands in the way of writing to a place, found before any work is done. */

import { access, constants, readdir, realpath, statfs } from 'node:fs/promises';
import path from 'node:path';

import { report } from '../../protocol/errors';
import type { Destination } from '../../protocol/jobs';
import { formatBytes } from '../../protocol/wording';
import type { Checkpoint } from '../checkpoint';
import { explained, statIfPresent } from '../files';
import { isRemote } from '../hub/address';
import { isStaging, nearestFolder } from './staging';

type Source = Pick<Checkpoint, 'files'>;

export interface DestinationReport {
  replaces: boolean;
  obstacle?: string;
}

export async function checkDestination(
  { out, force }: Destination,
  source: Source,
  bytes: number,
): Promise<DestinationReport> {
  const existing = await statIfPresent(out);
  const contents = existing?.isDirectory() ? await explained('read', out, () => readdir(out)) : [];
  const replaces = contents.some((name) => !isStaging(name));
  const blocked = (obstacle: string): DestinationReport => ({ replaces, obstacle });

  if (existing && (await holdsSource(out, source))) {
    return blocked(
      `${out} is or holds the model being read, which is never written to. Choose another destination.`,
    );
  }
  if (existing && !existing.isDirectory())
    return blocked(
      `${out} already exists and is a file, where the result is a folder. Choose another destination.`,
    );
  if (replaces && !force)
    return blocked(
      `${out} already exists. Choose another destination, or pass --force to replace the model in it.`,
    );

  return { replaces, obstacle: await diskObstacle(out, bytes) };
}

/** For output that is one file. */
export async function checkFileDestination(
  { out, force }: Destination,
  source: Source,
  bytes: number,
): Promise<DestinationReport> {
  const existing = await statIfPresent(out);
  const blocked = (obstacle: string): DestinationReport => ({ replaces: !!existing?.isFile(), obstacle });
  if (existing && (await holdsSource(out, source)))
    return blocked(
      `${out} is or holds the model being read, which is never written to. Choose another destination.`,
    );
  if (existing && !existing.isFile())
    return blocked(`${out} is a folder, where the result is a file. Choose another destination.`);
  if (existing && !force)
    return blocked(`${out} already exists. Choose another destination, or pass --force to replace it.`);
  return { replaces: !!existing, obstacle: await diskObstacle(out, bytes) };
}

async function diskObstacle(out: string, bytes: number): Promise<string | undefined> {
  const folder = await nearestFolder(out);
  const refusal = await explained('write', out, () => access(folder, constants.W_OK)).catch(report);
  if (refusal) return refusal.message;
  const free = await freeSpace(folder);
  if (free >= bytes) return undefined;
  return `The disk of ${out} is too full: ${formatBytes(free)} is free and the result needs ${formatBytes(bytes)}. Free some space, or write to another disk.`;
}

export async function freeSpace(folder: string): Promise<number> {
  const disk = await statfs(folder).catch(() => undefined);
  // Some network disks report no size at all.
  return disk?.blocks ? disk.bavail * disk.bsize : Infinity;
}

/** Links count too: a snapshot in the Hugging Face cache is a folder of links to its blobs. */
async function holdsSource(out: string, { files }: Source): Promise<boolean> {
  const target = await realpath(out);
  const places = await Promise.all(
    files
      .filter((file) => !isRemote(file.path))
      .flatMap((file) => [realpath(file.path), realpath(path.dirname(file.path))]),
  );
  return places.some((place) => path.join(place, path.sep).startsWith(path.join(target, path.sep)));
}
