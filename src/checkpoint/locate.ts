/** From whatever path the user gives to the files of one checkpoint. */

import { readdir, readFile } from 'node:fs/promises';
import path from 'node:path';

import { badInput } from '../protocol/errors';
import { someOf } from '../protocol/wording';
import { explained, isJsonObject, readJson, statIfPresent } from './files';

export const SINGLE_FILE = 'model.safetensors';
export const INDEX_FILE = 'model.safetensors.index.json';

export const isSafetensors = (name: string): boolean => /\.safetensors$/i.test(name);
export const isIndex = (name: string): boolean => /\.safetensors\.index\.json$/i.test(name);

const SHARD = /^(.*)-(\d{1,5})-of-(\d{1,5})(\.safetensors)$/i;
const CACHED_SNAPSHOT = /models--([^/\\]+)[/\\]snapshots[/\\][^/\\]+$/;

export interface Location {
  name: string;
  /** Opening this gives the same checkpoint again. */
  path: string;
  /** Set if the files are their folder's model, so that its config.json describes them. */
  folder?: string;
  /** Each file, and the tensors that an index expects in it. Some may be missing. */
  files: Map<string, string[]>;
}

export async function locate(given: string): Promise<Location> {
  const target = path.resolve(given);
  const stats = await statIfPresent(target);
  if (!stats)
    throw badInput(`${target} does not exist. Give a model folder, a .safetensors file or an index.`);
  if (stats.isDirectory()) return locateFolder(await enterCache(target));
  if (!stats.isFile()) throw badInput(`${target} is not a regular file. Save it to disk first.`);

  const [folder, name] = [path.dirname(target), path.basename(target)];
  if (name === 'config.json') return locateFolder(folder);
  const names = await listFolder(folder);
  const files = await filesWith(folder, name, names);
  const mainModel = mainEntry(names);
  const hasConfig = names.includes('config.json');
  const isMain =
    mainModel &&
    (mainModel === name || (await filesWith(folder, mainModel, names).catch(() => undefined))?.has(target));
  return isMain && (hasConfig || files.size > 1)
    ? inFolder(folder, files)
    : { name: name.replace(/\.safetensors.*$/i, ''), path: target, files };
}

async function locateFolder(folder: string): Promise<Location> {
  const names = await listFolder(folder);
  const main = mainEntry(names);
  if (main) return inFolder(folder, await filesWith(folder, main, names));
  const candidates = names.filter(isSafetensors);
  if (candidates.length > 0)
    throw badInput(`${folder} holds several checkpoints (${someOf(candidates)}). Choose one of the files.`);
  const others = names.filter((name) => /\.(bin|pt|pth|gguf)$/i.test(name));
  const advice =
    others.length > 0
      ? `Quantlens cannot read ${someOf(others)}; download the safetensors release.`
      : 'Choose the folder that holds the weights.';
  throw badInput(`${folder} holds no .safetensors file. ${advice}`);
}

function inFolder(folder: string, files: Location['files']): Location {
  const name = CACHED_SNAPSHOT.exec(folder)?.[1]?.replaceAll('--', '/') ?? path.basename(folder);
  return { name, path: folder, folder, files };
}

async function listFolder(folder: string): Promise<string[]> {
  // Dot files are hidden for a reason: macOS leaves "._model.safetensors" on other disks.
  return (await explained('read', folder, () => readdir(folder)))
    .filter((name) => !name.startsWith('.'))
    .sort();
}

/** The file that stands for a folder's model, chosen as transformers does, or else the only one. */
function mainEntry(names: string[]): string | undefined {
  const standard = [SINGLE_FILE, INDEX_FILE].find((name) => names.includes(name));
  const [indexes, files] = [names.filter(isIndex), names.filter(isSafetensors)];
  const models = new Set(files.map((name) => name.replace(SHARD, '$1')));
  return standard ?? (indexes.length === 1 ? indexes[0] : models.size === 1 ? files[0] : undefined);
}

/** All the files of the checkpoint that `name` belongs to. */
async function filesWith(folder: string, name: string, names: string[]): Promise<Location['files']> {
  const file = path.join(folder, name);
  if (isIndex(name)) return readIndex(file);
  for (const index of names.filter(isIndex)) {
    const files = await readIndex(path.join(folder, index)).catch(() => undefined);
    if (files?.has(file)) return files;
  }
  const [, stem, digits = '', count, extension] = SHARD.exec(name) ?? [];
  const shard = (index: number): string =>
    `${stem}-${String(index).padStart(digits.length, '0')}-of-${count}${extension}`;
  const first = names.includes(shard(0)) ? 0 : 1;
  const siblings = Array.from({ length: Number(count ?? 0) }, (_, index) => shard(first + index));
  return new Map([...siblings, name].map((sibling) => [path.join(folder, sibling), []]));
}

async function readIndex(index: string): Promise<Location['files']> {
  const { weight_map: weightMap } = await readJson(index);
  const pairs = Object.entries(isJsonObject(weightMap) ? weightMap : {});
  if (pairs.length === 0)
    throw badInput(`${index} has no "weight_map" that names the shards. Download it again.`);
  const files: Location['files'] = new Map();
  for (const [tensor, name] of pairs) {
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
  return files;
}

/** In the Hugging Face cache, a model's folder holds snapshots, and `refs/main` names the current one. */
async function enterCache(folder: string): Promise<string> {
  const snapshots = path.join(folder, 'snapshots');
  if (!path.basename(folder).startsWith('models--') || !(await statIfPresent(snapshots))) return folder;
  const names = await listFolder(snapshots);
  const current = (await readFile(path.join(folder, 'refs', 'main'), 'utf8').catch(() => '')).trim();
  const snapshot = names.includes(current) ? current : names.length === 1 ? names[0] : undefined;
  if (snapshot) return path.join(snapshots, snapshot);
  throw badInput(
    `${folder} does not say which of its ${names.length} snapshots is current. Choose a folder under ${snapshots}.`,
  );
}
