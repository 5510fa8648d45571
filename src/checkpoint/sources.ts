/** The few things that opening a checkpoint asks of a file, whether it is on a disk or on the Hub. */

import { readdir } from 'node:fs/promises';

import { badInput } from '../protocol/errors';
import type { Json } from './checkpoint';
import { explained, parseJson, readAt, reading, statIfPresent } from './files';
import { hubAddress } from './hub/address';
import { cachedCopy, describeFile, fetchRange, listRepository } from './hub/repository';
import { LIMITS } from './limits';

/** The size of a file. Nothing, if there is no such thing. */
export async function measure(file: string): Promise<number | 'folder' | undefined> {
  const address = hubAddress(file);
  if (address)
    return (
      (await describeFile(address))?.bytes ??
      ((await listFolder(file)).length > 0 || !address.file ? 'folder' : undefined)
    );
  const stats = await statIfPresent(file);
  if (stats?.isDirectory()) return 'folder';
  if (stats && !stats.isFile()) throw badInput(`${file} is not a regular file. Save it to disk first.`);
  return stats?.size;
}

export async function listFolder(folder: string): Promise<string[]> {
  const address = hubAddress(folder);
  const prefix = address?.file ? `${address.file}/` : '';
  const names = address
    ? [...(await listRepository(address)).files.keys()].flatMap((file) =>
        file.startsWith(prefix) ? (file.slice(prefix.length).split('/')[0] ?? []) : [],
      )
    : await explained('read', folder, () => readdir(folder));
  // Dot files are hidden for a reason: macOS leaves "._model.safetensors" on other disks.
  return [...new Set(names)].filter((name) => !name.startsWith('.')).sort();
}

/** Shows `use` as much of a range as the file has. `room` may be filled with it, for as long as `use` runs. */
export async function withRange<Result>(
  file: string,
  position: number,
  length: number,
  use: (bytes: Buffer) => Result,
  room?: Buffer,
): Promise<Result> {
  const address = hubAddress(file);
  const local = address && (await cachedCopy(address));
  if (address && !local) return use(await fetchRange(address, position, length));
  return reading(local ?? file, (descriptor) =>
    use(
      readAt(
        descriptor,
        position,
        room && room.length >= length ? room.subarray(0, length) : Buffer.allocUnsafeSlow(length),
      ),
    ),
  );
}

export const readRange = (file: string, position: number, length: number): Promise<Buffer> =>
  withRange(file, position, length, (bytes) => bytes);

/** One of the small files that go with a model's weights. */
export async function readSmallFile(file: string): Promise<Buffer | undefined> {
  const size = await measure(file);
  if (typeof size !== 'number') return undefined;
  if (size > LIMITS.documentBytes)
    throw badInput(`${file} is too large to be a model's config or tokenizer.`);
  return readRange(file, 0, size);
}

export async function readJson(file: string): Promise<Json> {
  const bytes = await readSmallFile(file);
  if (!bytes) throw badInput(`${file} is not a file. Check its path.`);
  return parseJson(bytes, file);
}
