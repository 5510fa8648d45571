/** Downloads into the Hub's cache, laid out and locked as huggingface_hub does. A download that stops goes on next time. */

import { createHash } from 'node:crypto';
import { createReadStream, renameSync } from 'node:fs';
import { copyFile, link, mkdir, open, readFile, realpath, rm, symlink, writeFile } from 'node:fs/promises';
import path from 'node:path';

import { badInput } from '../../protocol/errors';
import { tryLock } from '../../tensor/file-lock';
import { explained, statIfPresent, writeAt } from '../files';
import { patiently } from '../patience';
import type { HubAddress } from './address';
import {
  cachedCopy,
  describeFile,
  listRepository,
  nameOf,
  refOf,
  requestFile,
  snapshotOf,
} from './repository';
import { brokeOff } from './requests';
import { retrying, wait } from './retries';
import { lockFileOf, repositoryCache, usesSymlinks } from './settings';

const LOCK_POLL_SECONDS = 0.25;

/** Hears how many of a file's bytes are on disk. */
type OnProgress = (bytes: number) => void;

export async function downloadFile(address: HubAddress, onProgress: OnProgress): Promise<void> {
  const { repository, file } = address;
  const { commit } = await listRepository(address);
  const described = await describeFile(address);
  if (!described) throw new Error(`${nameOf(address)} is not in the repository.`);
  const { bytes } = described;
  const blob =
    described.blob ??
    createHash('sha1')
      .update(commit + file)
      .digest('hex');
  const pointer = path.join(snapshotOf(repository, commit), file);
  const target = path.join(repositoryCache(repository), 'blobs', blob);

  await explained('write', pointer, async () => {
    if (await cachedCopy(address)) return;
    for (const place of [pointer, target]) await mkdir(path.dirname(place), { recursive: true });
    const lock = await lockBlob(address, blob);
    try {
      // Whoever held the lock may have finished the file.
      if (await cachedCopy(address)) return;
      if ((await statIfPresent(target))?.size !== bytes) await fetchBlob(address, target, bytes, onProgress);
      await pointTo(target, pointer);
    } finally {
      lock?.[Symbol.dispose]();
    }
  });
  onProgress(bytes);
}

/** Lets the revision be found without the Hub. A cache that has it already may be read-only. */
export async function recordRevision(address: HubAddress): Promise<void> {
  const { commit } = await listRepository(address);
  const ref = refOf(address);
  if (address.revision === commit || (await readFile(ref, 'utf8').catch(() => '')).trim() === commit) return;
  await explained('write', ref, async () => {
    await mkdir(path.dirname(ref), { recursive: true });
    await writeFile(ref, commit);
  });
}

/**
 * Takes the lock that huggingface_hub takes, so each waits for the other. The lock's file stays, since a
 * waiter may have it open. Where the file system has no locks, two downloads write the same bytes to the
 * same places, and the hash has the last word.
 */
async function lockBlob(address: HubAddress, blob: string): Promise<Disposable | undefined> {
  const file = lockFileOf(address.repository, blob);
  await mkdir(path.dirname(file), { recursive: true });
  for (;;) {
    if (!(await statIfPresent(file))) {
      await using created = await open(file, 'a');
      // Others who share the cache must be able to open it, whatever the umask. Not every file system has modes.
      await created.chmod(0o664).catch(() => undefined);
    }
    const lock = tryLock(file);
    if (lock === 'unsupported') return undefined;
    if (lock !== 'taken') return lock;
    await wait(LOCK_POLL_SECONDS, `Waiting for another program that is downloading ${address.file}`);
  }
}

async function fetchBlob(
  address: HubAddress,
  target: string,
  bytes: number,
  onProgress: OnProgress,
): Promise<void> {
  const partial = `${target}.incomplete`;
  // What an earlier download left may be at fault, so then the file gets a second chance from its start.
  for (let chances = (await statIfPresent(partial)) ? 2 : 1; chances > 0; chances--) {
    await fill(address, partial, bytes, onProgress);
    // Without locks, another download may have finished the file and moved it.
    if (!(await statIfPresent(partial)) && (await statIfPresent(target))?.size === bytes) return;
    if (await isIntact(partial, bytes, path.basename(target)))
      return patiently(() => renameSync(partial, target));
    await rm(partial);
  }
  throw badInput(
    `${nameOf(address)} arrived damaged, and was discarded. Download it again; if that repeats, a mirror or a proxy alters it.`,
  );
}

async function fill(
  address: HubAddress,
  partial: string,
  bytes: number,
  onProgress: OnProgress,
): Promise<void> {
  await using handle = await open(partial, (await statIfPresent(partial)) ? 'r+' : 'w');
  let { size: position } = await handle.stat();
  const attempt = async (): Promise<void> => {
    if (position >= bytes) return;
    const answer = await requestFile(address, { range: position > 0 ? { start: position } : undefined });
    if (!answer.isPartial) position = 0;
    for await (const chunk of answer.body) {
      writeAt(handle.fd, position, chunk, partial);
      position += chunk.length;
      if (position > bytes) return;
      onProgress(position);
    }
    if (position < bytes) throw brokeOff(nameOf(address), 'the answer ended early');
  };
  await retrying(attempt, () => position);
}

/** Only a large file is named by its SHA-256. */
async function isIntact(file: string, bytes: number, blob: string): Promise<boolean> {
  if ((await statIfPresent(file))?.size !== bytes) return false;
  if (blob.length < 64) return true;
  const hash = createHash('sha256');
  for await (const chunk of createReadStream(file)) hash.update(chunk as Buffer);
  return hash.digest('hex') === blob;
}

/** Windows allows symbolic links only in developer mode. A hard link takes no more room either. */
async function pointTo(target: string, pointer: string): Promise<void> {
  await rm(pointer, { force: true });
  const duplicate = async (): Promise<void> =>
    link(await realpath(target), pointer).catch(() => copyFile(target, pointer));
  await (usesSymlinks()
    ? symlink(path.relative(path.dirname(pointer), target), pointer).catch(duplicate)
    : duplicate());
}
