/** What stands in the way of writing to a place, found before any work is done. */

import { access, constants, readdir, realpath, statfs } from 'node:fs/promises';
import path from 'node:path';

import { badInput, report } from '../../protocol/errors';
import type { Destination } from '../../protocol/jobs';
import { formatBytes } from '../../protocol/wording';
import type { Checkpoint } from '../checkpoint';
import { explained, statIfPresent } from '../files';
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
  if (/\.gguf$/i.test(out))
    return blocked(`${out} names a GGUF file, and Quantlens writes model folders. Give a folder's name.`);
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

/** Throws if one file cannot be written there. */
export async function checkFileDestination(
  { out, force }: Destination,
  source: Source,
  bytes: number,
): Promise<void> {
  const existing = await statIfPresent(out);
  if (existing && (await holdsSource(out, source)))
    throw badInput(`${out} is the model being read, which is never written to. Choose another destination.`);
  if (existing && !existing.isFile())
    throw badInput(`${out} is not a file. Give the name of a .safetensors file to write.`);
  if (existing && !force)
    throw badInput(`${out} already exists. Choose another destination, or pass --force to replace it.`);
  const obstacle = await diskObstacle(out, bytes);
  if (obstacle) throw badInput(obstacle);
}

async function diskObstacle(out: string, bytes: number): Promise<string | undefined> {
  const folder = await nearestFolder(out);
  const refusal = await explained('write', out, () => access(folder, constants.W_OK)).catch(report);
  if (refusal) return refusal.message;
  const disk = await statfs(folder).catch(() => undefined);
  // Some network disks report no size at all.
  const free = disk?.blocks ? disk.bavail * disk.bsize : Infinity;
  if (free >= bytes) return undefined;
  return `The disk of ${out} is too full: ${formatBytes(free)} is free and the result needs ${formatBytes(bytes)}. Free some space, or write to another disk.`;
}

/** Links count too: a snapshot in the Hugging Face cache is a folder of links to its blobs. */
async function holdsSource(out: string, { files }: Source): Promise<boolean> {
  const target = await realpath(out);
  const places = await Promise.all(
    files.flatMap((file) => [realpath(file.path), realpath(path.dirname(file.path))]),
  );
  return places.some((place) => path.join(place, path.sep).startsWith(path.join(target, path.sep)));
}
