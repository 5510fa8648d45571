/** A model on the Hub, read by ranges. What the Hub's cache on this disk has is read there. */

import { readdir, readFile, stat } from 'node:fs/promises';
import path from 'node:path';

import * as z from 'zod/mini';

import { badInput, Failure } from '../../protocol/errors';
import type { HubAddress } from './address';
import { type Answer, ask, type HubRequest, readBody } from './requests';
import { isPatient, retrying } from './retries';
import { repositoryCache } from './settings';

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
  /** Why the Hub could not be asked, if these are only the files that its cache has. */
  failure?: Failure;
}

const listings = new Map<string, { until: number; listing: Listing }>();
const ranges = new Map<string, Buffer>();

export async function listRepository(address: HubAddress): Promise<Listing> {
  const known = listings.get(keyOf(address));
  return known && known.until > Date.now() ? known.listing : listAfresh(address);
}

const keyOf = ({ repository, revision }: HubAddress): string => `${repository}@${revision}`;

export async function listAfresh(address: HubAddress): Promise<Listing> {
  const cached = await cachedListing(address).catch(() => undefined);
  // Who has the model in the cache does not want to wait for the Hub.
  const fetching = cached && !isPatient() ? fetchListing(address) : retrying(() => fetchListing(address));
  const listing = await fetching.catch((failure: unknown) => {
    if (cached && failure instanceof Failure && failure.kind === 'input') return { ...cached, failure };
    throw failure;
  });
  listings.set(keyOf(address), { until: Date.now() + LISTING_LASTS_MS, listing });
  return listing;
}

function parseListing(bytes: Buffer): z.infer<typeof listingSchema> | undefined {
  try {
    return listingSchema.parse(JSON.parse(bytes.toString()));
  } catch {
    return undefined;
  }
}

async function fetchListing({ repository, revision }: HubAddress): Promise<Listing> {
  const answer = await ask({
    route: `/api/models/${repository}/revision/${revision}?blobs=true`,
    subject: `hf:${repository}`,
    isFirstContact: true,
  });
  const data = parseListing(await readBody(answer));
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
async function cachedListing(address: HubAddress): Promise<Listing> {
  const { repository, revision } = address;
  const commit = (await readFile(refOf(address), 'utf8').catch(() => revision)).trim();
  const files: Listing['files'] = new Map();
  for (const name of await readdir(snapshotOf(repository, commit), { recursive: true })) {
    // A link is left dangling when its blob is deleted.
    const stats = await stat(path.join(snapshotOf(repository, commit), name)).catch(() => undefined);
    if (stats?.isFile()) files.set(name.replaceAll(path.sep, '/'), { bytes: stats.size });
  }
  return { commit, files };
}

/** Nothing, if the repository has no such file. */
export async function describeFile(address: HubAddress): Promise<RemoteFile | undefined> {
  const { files } = await listRepository(address);
  if (files.has(address.file) && !files.get(address.file)) {
    const { headers, redirected } = await retrying(() => requestFile(address, { method: 'HEAD' }));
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

/** The file that names the commit of a revision. In an address, the slashes of `refs/pr/1` are escaped. */
export const refOf = ({ repository, revision }: HubAddress): string =>
  path.join(repositoryCache(repository), 'refs', revision.replace(/%2F/gi, '/'));

/** The path of the file in the cache, if it is there whole. */
export async function cachedCopy(address: HubAddress): Promise<string | undefined> {
  const { commit } = await listRepository(address);
  const copy = path.join(snapshotOf(address.repository, commit), address.file);
  const stats = await stat(copy).catch(() => undefined);
  return stats && stats.size === (await describeFile(address))?.bytes ? copy : undefined;
}

/** One attempt. */
export async function requestFile(
  address: HubAddress,
  how: Omit<HubRequest, 'route' | 'subject'>,
): Promise<Answer> {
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

  const bytes = await retrying(async () => {
    const answer = await requestFile(address, { range: { start: position, end: position + length } });
    if (answer.isPartial || length === size) return readBody(answer);
    answer.abandon();
    throw badInput(
      `${subject}: the server would send the whole file for a part of it. Use "quantlens download".`,
    );
  });
  ranges.set(key, bytes);
  let kept = [...ranges.values()].reduce((sum, { length }) => sum + length, 0);
  for (const [oldest, { length }] of ranges)
    if (kept > MOST_KEPT_BYTES && ranges.delete(oldest)) kept -= length;
  return bytes;
}
