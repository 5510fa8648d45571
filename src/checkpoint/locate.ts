/** From whatever path the user gives to the files of one checkpoint. */

import { readFile, realpath } from 'node:fs/promises';
import path from 'node:path';

import { badInput, report } from '../protocol/errors';
import { someOf } from '../protocol/wording';
import { isJsonObject, parseJson, statIfPresent } from './files';
import { asHubPath, hubAddress, isRemote } from './hub/address';
import { cachedCopy } from './hub/repository';
import { listFolder, measure, readSmallFile } from './sources';

export const SINGLE_FILE = 'model.safetensors';
export const INDEX_FILE = 'model.safetensors.index.json';

/** In order of preference: the name that transformers looks for, and what else may hold weights. */
const KINDS = [
  { standard: SINGLE_FILE, files: /\.safetensors$/i },
  {
    standard: 'pytorch_model.bin',
    files: /^(?!training_args|optimizer|scheduler|scaler|rng_state).*\.(bin|pt|pth)$/i,
  },
  { files: /^(?!mmproj|.*imatrix\.).*\.gguf$/i },
];

const isIndex = (name: string): boolean => /\.(safetensors|bin)\.index\.json$/i.test(name);
export const isGguf = (name: string): boolean => /\.gguf$/i.test(name);

const SHARD = /^(.*)-(\d{1,5})-of-(\d{1,5})(\.\w+)$/i;
const CACHED_SNAPSHOT = /models--([^/\\]+)[/\\]snapshots[/\\][^/\\]+$/;

const CACHED_BLOB = /[/\\]models--[^/\\]+[/\\]blobs[/\\][^/\\]+$/;

export interface Location {
  name: string;
  /** Opening this gives the same checkpoint again. */
  path: string;
  /** Set if the files are their folder's model, so that its config.json describes them. */
  folder?: string;
  /** Each file, and the tensors that an index expects in it. Some may be missing. */
  files: Map<string, string[]>;
}

/** A model of the Hub that its cache holds whole is opened there. */
export async function locate(given: string): Promise<Location> {
  const location = await locateAsGiven(given);
  const addresses = [...location.files.keys()].flatMap((file) => hubAddress(file) ?? []);
  const [first, ...others] = await Promise.all(addresses.map(cachedCopy));
  return first && others.every(Boolean) ? locateAsGiven(first) : location;
}

export async function locateAsGiven(given: string): Promise<Location> {
  const target = asHubPath(given) ?? path.resolve(given);
  const found = await measure(target).catch((error: unknown) => {
    // A bare id may as well be a mistyped path.
    throw target === `hf:${given}`
      ? badInput(`${given} does not exist on this disk. As an id of the Hub: ${report(error).message}`)
      : error;
  });
  if (found === undefined)
    throw badInput(
      `${target} does not exist. Give a model folder, a safetensors, GGUF or PyTorch file, an index, or a Hub id.`,
    );
  if (found === 'folder') return locateFolder(await enterCache(target));

  const [folder, name] = [path.dirname(target), path.basename(target)];
  if (name === 'config.json') return locateFolder(folder);
  const names = await listFolder(folder);
  const files = await filesWith(folder, name, names);
  const isTheirs = async (entry: string): Promise<boolean> =>
    entry === name || !!(await filesWith(folder, entry, names).catch(() => undefined))?.has(target);
  for (const [main, ...others] of KINDS.map((kind) => entriesOf(kind, names))) {
    const belongs = !isGguf(name) && (names.includes('config.json') || files.size > 1);
    if (belongs && main && others.length === 0 && (await isTheirs(main))) return inFolder(folder, files);
  }
  return {
    name: name.replace(SHARD, '$1').replace(/\.(safetensors|gguf|bin|pth?)(\.index\.json)?$/i, ''),
    path: target,
    files,
  };
}

/** The checkpoints that a folder offers, each by one of its files. */
export async function checkpointsIn(folder: string): Promise<string[]> {
  const names = await listFolder(folder);
  return KINDS.map((kind) => entriesOf(kind, names)).find(({ length }) => length > 0) ?? [];
}

async function locateFolder(folder: string): Promise<Location> {
  const [main, ...others] = await checkpointsIn(folder);
  if (!main)
    throw badInput(
      `${folder} holds no safetensors, GGUF or PyTorch file. Choose the folder that holds the weights.`,
    );
  if (others.length > 0)
    throw badInput(
      `${folder} holds several checkpoints (${someOf([main, ...others])}). Choose one of the files.`,
    );
  return isGguf(main)
    ? locateAsGiven(path.join(folder, main))
    : inFolder(folder, await filesWith(folder, main, await listFolder(folder)));
}

function inFolder(folder: string, files: Location['files']): Location {
  const name =
    CACHED_SNAPSHOT.exec(folder)?.[1]?.replaceAll('--', '/') ??
    (folder.startsWith('hf:') ? folder.slice(3) : path.basename(folder));
  return { name, path: folder, folder, files };
}

/** The file that transformers would choose; failing that, one for each model. */
function entriesOf({ standard, files: pattern }: (typeof KINDS)[number], names: string[]): string[] {
  const chosen = standard && [standard, `${standard}.index.json`].find((name) => names.includes(name));
  const indexes = names.filter((name) => isIndex(name) && pattern.test(name.replace(/\.index\.json$/i, '')));
  const files = names.filter((name) => pattern.test(name));
  if (chosen) return [chosen];
  return indexes.length === 1
    ? indexes
    : files.filter((name, index) => name.replace(SHARD, '$1') !== files[index - 1]?.replace(SHARD, '$1'));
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
  const { weight_map: weightMap } = parseJson((await readSmallFile(index)) ?? Buffer.alloc(0), index);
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
  if (!isRemote(index)) for (const file of files.keys()) await refuseStrayLink(index, file);
  return files;
}

/** A link may lead within the model's folder, to where the index itself really lies, or into the Hub's cache. */
async function refuseStrayLink(index: string, file: string): Promise<void> {
  const target = await realpath(file).catch(() => undefined);
  const homes = [await realpath(path.dirname(index)), path.dirname(await realpath(index))];
  if (
    !target ||
    CACHED_BLOB.test(target) ||
    homes.some((home) => target.startsWith(path.join(home, path.sep)))
  )
    return;
  throw badInput(
    `${index} names ${path.basename(file)}, which is a link to ${target}, outside the model's folder. Put the file itself there.`,
  );
}

/** In the Hugging Face cache, a model's folder holds snapshots, and `refs/main` names the current one. */
export async function enterCache(folder: string): Promise<string> {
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
