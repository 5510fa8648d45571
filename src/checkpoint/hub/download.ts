/** Downloads into the Hub's cache, laid out as its own libraries do. A download that stops goes on next time. */

import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { copyFile, mkdir, open, rename, rm, symlink, writeFile } from 'node:fs/promises';
import path from 'node:path';

import { badInput, report } from '../../protocol/errors';
import { errorCode, explained, statIfPresent } from '../files';
import type { HubAddress } from './address';
import { cachedCopy, describeFile, listRepository, nameOf, requestFile, snapshotOf } from './repository';
import { repositoryCache } from './requests';

interface Watcher {
  signal: AbortSignal;
  advance: (bytes: number, file: string) => void;
}

/** Gives the file's path in the cache. */
export async function downloadFile(address: HubAddress, watcher: Watcher): Promise<string> {
  const { repository, revision, file } = address;
  const { commit } = await listRepository(address);
  const {
    bytes = 0,
    blob = createHash('sha1')
      .update(commit + file)
      .digest('hex'),
  } = (await describeFile(address)) ?? {};
  const [link, target] = [
    path.join(snapshotOf(repository, commit), file),
    path.join(repositoryCache(repository), 'blobs', blob),
  ];
  const ref = path.join(repositoryCache(repository), 'refs', revision);
  if (await cachedCopy(address)) return (watcher.advance(bytes, file), link);

  return explained('write', link, async () => {
    for (const place of [link, target, ref]) await mkdir(path.dirname(place), { recursive: true });
    if ((await statIfPresent(target))?.size !== bytes) {
      const partial = `${target}.incomplete`;
      await resume(address, partial, bytes, watcher);
      if (!(await isIntact(partial, bytes, blob))) {
        await rm(partial);
        throw badInput(`${nameOf(address)} arrived damaged, and was discarded. Download it again.`);
      }
      await rename(partial, target);
    }
    await rm(link, { force: true });
    // Windows allows links only in developer mode.
    await symlink(path.relative(path.dirname(link), target), link).catch(() => copyFile(target, link));
    if (revision !== commit) await writeFile(ref, commit);
    return link;
  });
}

async function resume(
  address: HubAddress,
  partial: string,
  bytes: number,
  { signal, advance }: Watcher,
): Promise<void> {
  const handle = await open(partial, (await statIfPresent(partial)) ? 'r+' : 'w');
  try {
    let { size: position } = await handle.stat();
    if (position >= bytes) return;
    const response = await requestFile(address, { range: position > 0 ? `${position}-` : undefined, signal });
    if (response.status !== 206) position = 0;
    advance(position, address.file);
    for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
      await handle.write(chunk, 0, chunk.length, position);
      position += chunk.length;
      advance(chunk.length, address.file);
    }
  } catch (error) {
    if (errorCode(error) || report(error).kind !== 'internal') throw error;
    throw badInput(
      `The download of ${nameOf(address)} broke off (${report(error).message}). Start it again, and it goes on from there.`,
    );
  } finally {
    await handle.close();
  }
}

async function isIntact(file: string, bytes: number, blob: string): Promise<boolean> {
  if ((await statIfPresent(file))?.size !== bytes) return false;
  if (blob.length < 64) return true;
  const hash = createHash('sha256');
  for await (const chunk of createReadStream(file)) hash.update(chunk as Buffer);
  return hash.digest('hex') === blob;
}
