/** A model on the Hub, read by ranges. What the Hub's cache on this disk has is read there. */

import { readdir, readFile, stat } from 'node:fs/promises';
import path from 'node:path';

import * as z from 'zod/mini';

import { badInput, report } from '../../protocol/errors';
import type { HubAddress } from './address';
import { ask, type HubRequest, repositoryCache } from './requests';

const LISTING_LASTS_MS = 600_000;
/** A tensor on show is read again for every tile. */
const MOST_KEPT_BYTES = 2 ** 28;

const hash = z.string().check(z.regex(/^[0-9a-f]{40,64}$/));
const listingSchema = z.object({
  sha: hash,
  siblings: z.array(
    z.object({
      rfilename: z
        .string()
        .check(
          z.refine((name) => !/[\\:]/.test(name) && name.split('/').every((part) => !/^\.{0,2}$/.test(part))),
        ),
      size: z.optional(z.int().check(z.nonnegative())),
      blobId: z.optional(hash),
      lfs: z.nullish(z.object({ sha256: hash })),
    }),
  ),
});

interface RemoteFile {
  bytes: number;
  /** Its name in the cache; for a large file, the SHA-256. */
  blob?: string;
}

export interface Listing {
  commit: string;
  /** A mirror may list names alone. */
  files: Map<string, RemoteFile | undefined>;
}

const listings = new Map<string, { until: number; listing: Listing }>();
const ranges = new Map<string, Buffer>();

export async function listRepository(address: HubAddress): Promise<Listing> {
  const key = `${address.repository}@${address.revision}`;
  const known = listings.get(key);
  if (known && known.until > Date.now()) return known.listing;
  const listing = await fetchListing(address).catch((error: Error) =>
    cachedListing(address).catch(() => Promise.reject(error)),
  );
  listings.set(key, { until: Date.now() + LISTING_LASTS_MS, listing });
  return listing;
}

async function fetchListing({ repository, revision }: HubAddress): Promise<Listing> {
  const response = await ask({
    route: `/api/models/${repository}/revision/${revision}?blobs=true`,
    subject: `hf:${repository}`,
  });
  const { data } = listingSchema.safeParse(await response.json().catch(() => undefined));
  if (!data)
    throw badInput(
      `hf:${repository}: the answer is not the Hub's list of files. Check HF_ENDPOINT, and any proxy.`,
    );
  return {
    commit: data.sha,
    files: new Map(
      data.siblings.map(({ rfilename, size, blobId, lfs }) => [
        rfilename,
        size === undefined ? undefined : { bytes: size, blob: lfs?.sha256 ?? blobId },
      ]),
    ),
  };
}

/** For when the Hub cannot be asked. */
async function cachedListing({ repository, revision }: HubAddress): Promise<Listing> {
  const commit = (
    await readFile(path.join(repositoryCache(repository), 'refs', revision), 'utf8').catch(() => revision)
  ).trim();
  const files: Listing['files'] = new Map();
  for (const name of await readdir(snapshotOf(repository, commit), { recursive: true })) {
    const stats = await stat(path.join(snapshotOf(repository, commit), name));
    if (stats.isFile()) files.set(name.replaceAll(path.sep, '/'), { bytes: stats.size });
  }
  return { commit, files };
}

/** Nothing, if the repository has no such file. */
export async function describeFile(address: HubAddress): Promise<RemoteFile | undefined> {
  const { files } = await listRepository(address);
  if (files.has(address.file) && !files.get(address.file)) {
    const { headers, redirected } = await requestFile(address, { method: 'HEAD' });
    const bytes = Number(headers.get('content-length') ?? NaN);
    if (!Number.isSafeInteger(bytes))
      throw badInput(
        `${nameOf(address)}: the server does not give its size. Check HF_ENDPOINT, and any proxy.`,
      );
    // The tag of a store that the Hub redirects to is the store's own, and no hash of the file.
    const blob = redirected ? undefined : hash.safeParse(headers.get('etag')?.replace(/^W\/|"/g, '')).data;
    files.set(address.file, { bytes, blob });
  }
  return files.get(address.file);
}

export const nameOf = ({ repository, file }: HubAddress): string => `hf:${repository}/${file}`;

export const snapshotOf = (repository: string, commit: string): string =>
  path.join(repositoryCache(repository), 'snapshots', commit);

/** The path of the file in the cache, if it is there whole. */
export async function cachedCopy(address: HubAddress): Promise<string | undefined> {
  const { commit } = await listRepository(address);
  const copy = path.join(snapshotOf(address.repository, commit), address.file);
  const stats = await stat(copy).catch(() => undefined);
  return stats && stats.size === (await describeFile(address))?.bytes ? copy : undefined;
}

export async function requestFile(
  address: HubAddress,
  how: Omit<HubRequest, 'route' | 'subject'>,
): Promise<Response> {
  const { repository, file } = address;
  const route = `/${repository}/resolve/${(await listRepository(address)).commit}/${file.split('/').map(encodeURIComponent).join('/')}`;
  return ask({ ...how, route, subject: nameOf(address) });
}

/** As much of the range as the file has. */
export async function fetchRange(address: HubAddress, position: number, wanted: number): Promise<Buffer> {
  const { commit } = await listRepository(address);
  const [subject, size] = [nameOf(address), (await describeFile(address))?.bytes ?? 0];
  const length = Math.min(wanted, size - position);
  if (length <= 0) return Buffer.alloc(0);
  const key = [commit, subject, position, length].join();
  const known = ranges.get(key);
  if (known) return known;

  const response = await requestFile(address, { range: `${position}-${position + length - 1}` });
  if (response.status !== 206 && length < size) {
    await response.body?.cancel();
    throw badInput(
      `${subject}: the server would send the whole file for a part of it. Use "quantlens download".`,
    );
  }
  const broke = (error: unknown): never => {
    throw badInput(`${subject}: the connection broke (${report(error).message}). Try again.`);
  };
  const bytes = Buffer.from(await response.arrayBuffer().catch(broke));
  ranges.set(key, bytes);
  let kept = [...ranges.values()].reduce((sum, { length }) => sum + length, 0);
  for (const [oldest, { length }] of ranges)
    if (kept > MOST_KEPT_BYTES && ranges.delete(oldest)) kept -= length;
  return bytes;
}
