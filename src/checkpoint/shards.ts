/** Which files make up one checkpoint: by its index, or by their numbers where the index is no use. */

import { realpath } from 'node:fs/promises';
import path from 'node:path';

import { badInput, report } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import { plural, someOf } from '../protocol/wording';
import { isJsonObject, parseJson } from './files';
import { isRemote } from './hub/address';
import { readSmallFile } from './sources';

/** Stem, number, count and extension. */
export const SHARD = /^(.*)-(\d{1,5})-of-(\d{1,5})(\.\w+)$/i;
const INDEX = /^(.*)(\.safetensors|\.bin)\.index\.json$/i;

/** A blob of one repository in the Hub's cache, or of the store that all its repositories share. */
const CACHED_BLOBS = [
  /[/\\]models--[^/\\]+[/\\]blobs[/\\][^/\\]+$/,
  /[/\\]blobs[/\\]([0-9a-f]{2})[/\\]\1[0-9a-f]{62}$/,
];

export interface Shards {
  /** Each file, and the tensors that an index expects in it. Some may be missing. */
  files: Map<string, string[]>;
  problems: Problem[];
}

export const isIndex = (name: string): boolean => INDEX.test(name);

/** All the files of the checkpoint that `name` belongs to. `names` is all that the folder holds. */
export async function shardsWith(folder: string, name: string, names: string[]): Promise<Shards> {
  if (isIndex(name)) return followIndex(folder, name, names);
  const problems: Problem[] = [];
  for (const index of names.filter(isIndex)) {
    try {
      const shards = await followIndex(folder, index, names);
      if (shards.files.has(path.join(folder, name))) return shards;
    } catch (error) {
      if (!SHARD.test(name) || !isNamedAfter(index, name)) continue;
      const message = `${report(error).message} Until then, ${name} opens without its folder's config and tokenizer.`;
      problems.push({ severity: 'warning', message });
    }
  }
  return { files: numberedWith(folder, name, names), problems };
}

function numberedWith(folder: string, name: string, names: string[]): Shards['files'] {
  const [, stem, digits = '', count, extension] = SHARD.exec(name) ?? [];
  const shard = (index: number): string =>
    `${stem}-${String(index).padStart(digits.length, '0')}-of-${count}${extension}`;
  const first = names.includes(shard(0)) ? 0 : 1;
  const siblings = Array.from({ length: Number(count ?? 0) }, (_, index) => shard(first + index));
  return new Map([...siblings, name].map((sibling) => [path.join(folder, sibling), []]));
}

/** As model.safetensors and model-00001-of-00002.safetensors are after model.safetensors.index.json. */
function isNamedAfter(index: string, name: string): boolean {
  const whole = index.replace(INDEX, '$1$2');
  return [name.replace(SHARD, '$1$4'), name.replace(SHARD, '$1')].includes(whole);
}

async function followIndex(folder: string, name: string, names: string[]): Promise<Shards> {
  const index = path.join(folder, name);
  const bytes = (await readSmallFile(index)) ?? Buffer.alloc(0);
  const saved = names.filter((other) => isNamedAfter(name, other));
  let weightMap: [string, unknown][];
  try {
    weightMap = parseWeightMap(bytes, index);
  } catch (error) {
    const files = onlySave(folder, saved);
    if (!files) throw error;
    const message = `${report(error).message} Quantlens goes by the names of the shards; transformers will not.`;
    return { files, problems: [{ severity: 'warning', message }] };
  }
  const listed = await filesOf(weightMap, index);

  // A tool that saves in other shards, and copies every JSON file of its source, leaves the old index behind.
  const numbered = [...listed].filter(([file]) => SHARD.test(file));
  const others = [...listed].filter(([file]) => !SHARD.test(file));
  const isPresent = ([file]: [string, string[]]): boolean => names.includes(path.relative(folder, file));
  const main = numbered.length > 0 ? numbered : others;
  const files = main.some(isPresent) ? undefined : onlySave(folder, saved);
  if (!files) return { files: listed, problems: [] };
  const list = (paths: string[]): string => someOf(paths.map((file) => path.basename(file)).sort(), 1);
  const message =
    `${index} is left over from another save: it names ${plural(main.length, 'file')} (${list(main.map(([file]) => file))}), and the folder has none of them. ` +
    `Quantlens uses ${list([...files.keys()])}. Other tools follow the index, so save the model again for them.`;
  return {
    files: new Map([...files, ...others.filter(isPresent)]),
    problems: [{ severity: 'warning', message }],
  };
}

/** Nothing, unless these files are all of one save. */
function onlySave(folder: string, saved: string[]): Shards['files'] | undefined {
  const files = saved[0] === undefined ? undefined : numberedWith(folder, saved[0], saved);
  return saved.every((name) => files?.has(path.join(folder, name))) ? files : undefined;
}

function parseWeightMap(bytes: Uint8Array, index: string): [string, unknown][] {
  const { weight_map: weightMap } = parseJson(bytes, index);
  const pairs = Object.entries(isJsonObject(weightMap) ? weightMap : {});
  if (pairs.length === 0)
    throw badInput(`${index} has no "weight_map" that names the shards. Mend it, or delete it.`);
  return pairs;
}

async function filesOf(weightMap: [string, unknown][], index: string): Promise<Shards['files']> {
  const files: Shards['files'] = new Map();
  for (const [tensor, name] of weightMap) {
    if (
      typeof name !== 'string' ||
      !name ||
      name.includes('\0') ||
      path.win32.isAbsolute(name) ||
      name.split(/[/\\]/).includes('..')
    ) {
      throw badInput(
        `${index} puts ${tensor} in ${JSON.stringify(name)}, which is not a file inside the model's folder. Mend the index.`,
      );
    }
    const file = path.join(path.dirname(index), name);
    if (!files.has(file)) files.set(file, []);
    files.get(file)?.push(tensor);
  }
  if (!isRemote(index)) for (const file of files.keys()) await refuseStrayLink(index, file);
  return files;
}

/** A link may lead within the model's folder, to where the index itself really lies, or into the Hub's cache. */
async function refuseStrayLink(index: string, file: string): Promise<void> {
  const target = await realpath(file).catch(() => undefined);
  const homes = [await realpath(path.dirname(index)), path.dirname(await realpath(index))];
  if (
    !target ||
    CACHED_BLOBS.some((pattern) => pattern.test(target)) ||
    homes.some((home) => target.startsWith(path.join(home, path.sep)))
  )
    return;
  throw badInput(
    `${index} names ${path.basename(file)}, which is a link to ${target}, outside the model's folder. Put the file itself there.`,
  );
}
