/** A model's identity by content, so that a copy finds the same results and an edit finds none. */

import { createHash } from 'node:crypto';
import { realpath, stat } from 'node:fs/promises';

import type { Checkpoint } from '../../checkpoint/checkpoint';
import { explained, readAt, reading } from '../../checkpoint/files';
import { isRemote } from '../../checkpoint/hub/address';
import { pause } from '../../tensor/matrix';
import { hashOf, lookUp, remember } from './store';

const CHUNK_BYTES = 2 ** 23;

export async function digestOf({ files, config }: Checkpoint, signal: AbortSignal): Promise<string> {
  const digests: string[] = [];
  for (const { path } of files) digests.push(await digestFile(path, signal));
  return hashOf(digests, config);
}

/** If not, `digestOf` would read the whole model. */
export async function isDigested({ files }: Checkpoint): Promise<boolean> {
  for (const { path } of files)
    if (isRemote(path) || !(await lookUp((await identify(path)).key))) return false;
  return true;
}

async function identify(file: string): Promise<{ key: string; size: bigint }> {
  const { size, ino, mtimeNs, ctimeNs } = await explained('read', file, () => stat(file, { bigint: true }));
  return { key: hashOf('digest', await realpath(file), String([size, ino, mtimeNs, ctimeNs])), size };
}

/** A file is read once for as long as the system says that it is unchanged. */
export async function digestFile(file: string, signal: AbortSignal): Promise<string> {
  const { key, size } = await identify(file);
  const { notes } = await remember(key, async () => {
    const [hash, buffer] = [createHash('sha256'), Buffer.alloc(CHUNK_BYTES)];
    for (let position = 0; position < size; position += CHUNK_BYTES) {
      await pause(signal);
      hash.update(await reading(file, (descriptor) => readAt(descriptor, position, buffer)));
    }
    return hash.digest('hex');
  });
  return notes;
}
