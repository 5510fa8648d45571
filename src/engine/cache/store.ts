/** What running a model yielded, kept on disk under a key made of everything that it depends on. */

import { createHash } from 'node:crypto';
import { closeSync, openSync } from 'node:fs';
import { mkdir, readFile, rm, stat, utimes, writeFile } from 'node:fs/promises';
import path from 'node:path';

import envPaths from 'env-paths';

import { entryValues, spareBuffer, specify } from '../../checkpoint/containers/entry';
import { explained, writeAt } from '../../checkpoint/files';
import { Staging } from '../../checkpoint/output/staging';
import { area, type Shape } from '../../protocol/geometry';
import { bands, held, type Matrix, readAll } from '../../tensor/matrix';
import { allowedPrecision } from '../../tensor/precision';
import type { Tensor } from '../../tensor/tensor';

/** Part of every key. Raise it when a result would change. */
const VERSION = 6;
const [INDEX, DATA] = ['index.json', 'data.bin'];

export const isKey = (name: string): boolean => /^[0-9a-f]{64}$/.test(name);

interface Index<Notes> {
  bytes: number;
  tensors: [string, Shape & { offset: number }][];
  notes: Notes;
}

export const cacheFolder = (): string =>
  path.resolve(process.env.QUANTLENS_CACHE || envPaths('quantlens', { suffix: '' }).cache);

const describeCache = (): string => `the cache in ${cacheFolder()} (QUANTLENS_CACHE moves it)`;

/** Part of every hash. Files of sweep results hold such hashes, so it must never change. */
const HASH_VERSION = 2;

export const hashOf = (...inputs: unknown[]): string =>
  createHash('sha256')
    .update(JSON.stringify([HASH_VERSION, inputs]))
    .digest('hex');

/** Any result may rest on matrix products, so those made with `--precision f32` are kept apart. */
export const resultHashOf = (...inputs: unknown[]): string =>
  allowedPrecision() === 'f32' ? hashOf('f32', ...inputs) : hashOf(...inputs);

export const keyOf = (...inputs: unknown[]): string => resultHashOf(VERSION, ...inputs);

/** F32 matrices by name. */
export class TensorCache {
  constructor(
    readonly folder: string,
    protected readonly places = new Map<string, Shape & { offset: number }>(),
  ) {}

  matrix(name: string): Matrix | undefined {
    const place = this.places.get(name);
    return (
      place &&
      entryValues({
        ...specify(name, 'F32', [place.rows, place.columns]),
        file: path.join(this.folder, DATA),
        offset: place.offset,
      })
    );
  }

  async load(name: string): Promise<Tensor | undefined> {
    const matrix = this.matrix(name);
    return matrix && readAll(matrix);
  }
}

export interface Cached<Notes> {
  key: string;
  cache: TensorCache;
  notes: Notes;
}

export class TensorCacheWriter extends TensorCache implements Disposable {
  private readonly descriptor = openSync(path.join(this.folder, DATA), 'wx');
  private bytes = 0;

  /** Adds to what the name has already. */
  async add(name: string, term: Tensor): Promise<void> {
    const sofar = this.matrix(name);
    const place = this.places.get(name) ?? { ...term.shape, offset: this.bytes };
    for await (const { band, rows } of bands(held(term))) {
      using before = await sofar?.read(rows);
      using sum = before?.add(band);
      writeAt(
        this.descriptor,
        place.offset + 4 * rows.start * place.columns,
        (sum ?? band).toBytes('F32', spareBuffer()),
        describeCache(),
      );
    }
    this.places.set(name, place);
    this.bytes = Math.max(this.bytes, place.offset + 4 * area(place));
  }

  index<Notes>(notes: Notes): Index<Notes> {
    return { bytes: this.bytes, tensors: [...this.places], notes };
  }

  [Symbol.dispose](): void {
    closeSync(this.descriptor);
  }
}

/** An entry that is damaged counts as absent. */
export async function lookUp<Notes>(key: string): Promise<Cached<Notes> | undefined> {
  const folder = path.join(cacheFolder(), key);
  try {
    const index = JSON.parse(await readFile(path.join(folder, INDEX), 'utf8')) as Index<Notes>;
    if (!isKey(key) || (await stat(path.join(folder, DATA))).size !== index.bytes) return undefined;
    await utimes(folder, new Date(), new Date()).catch(() => undefined);
    return { key, cache: new TensorCache(folder, new Map(index.tensors)), notes: index.notes };
  } catch {
    return undefined;
  }
}

export const forget = (key: string): Promise<void> =>
  rm(path.join(cacheFolder(), key), { recursive: true, force: true }).catch(() => undefined);

/** `fill` runs only if the entry is not there. It gives the notes, which must survive JSON. */
export async function remember<Notes>(
  key: string,
  fill: (cache: TensorCacheWriter) => Promise<Notes>,
): Promise<Cached<Notes>> {
  const known = await lookUp<Notes>(key);
  if (known) return known;
  const out = path.join(cacheFolder(), key);
  return explained('write', describeCache(), async () => {
    await mkdir(cacheFolder(), { recursive: true });
    await using staging = await Staging.create({ out, force: true }, { isExpendable: true });
    let index: Index<Notes>;
    {
      using writer = new TensorCacheWriter(staging.folder);
      index = writer.index(await fill(writer));
    }
    await writeFile(path.join(staging.folder, INDEX), JSON.stringify(index));
    // Another process may have finished the same work meanwhile.
    const theirs = await lookUp<Notes>(key);
    if (theirs) return theirs;
    try {
      staging.publish(() => false);
    } catch (error) {
      const winner = await lookUp<Notes>(key);
      if (winner) return winner;
      throw error;
    }
    return { key, cache: new TensorCache(out, new Map(index.tensors)), notes: index.notes };
  });
}
