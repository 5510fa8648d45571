/** From whatever path the user gives to the files of one checkpoint. */

import { readFile } from 'node:fs/promises';
import path from 'node:path';

import { badInput, report } from '../protocol/errors';
import { someOf } from '../protocol/wording';
import { statIfPresent } from './files';
import { asHubPath, hubAddress } from './hub/address';
import { cachedCopy, listRepository } from './hub/repository';
import { filesOfCheckpoint } from './hub/selection';
import { isIndex, SHARD, type Shards, shardsWith } from './shards';
import { listFolder, measure } from './sources';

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

export const isGguf = (name: string): boolean => /\.gguf$/i.test(name);

const CACHED_SNAPSHOT = /models--([^/\\]+)[/\\]snapshots[/\\][^/\\]+$/;

export interface Location extends Shards {
  name: string;
  /** Opening this gives the same checkpoint again. */
  path: string;
  /** Set if the files are their folder's model, so that its config.json describes them. */
  folder?: string;
}

/** A model of the Hub is opened in its cache, if that holds its weights and its config. */
export async function locate(given: string): Promise<Location> {
  const location = await locateAsGiven(given);
  const address = hubAddress(location.path);
  if (!address) return location;
  const { weights, companions } = await filesOfCheckpoint(address, location);
  const copies = new Map<string, string | undefined>();
  for (const file of [...weights, ...companions]) copies.set(file, await cachedCopy({ ...address, file }));
  const uncached = [...copies.keys()].filter((file) => !copies.get(file));
  const isNeeded = (file: string): boolean =>
    weights.includes(file) || file === path.posix.join(address.file, 'config.json');
  const [first] = copies.values();
  if (weights.length === 0 || !first || uncached.some(isNeeded)) return location;

  const cached = await locateAsGiven(first);
  const lacking = uncached.filter((file) => !/(^|\/)readme\.md$|\.index\.json$/i.test(file));
  if (lacking.length === 0) return cached;
  const message = `The Hub's cache lacks ${someOf(lacking)} of ${location.path}, and so will whatever is written from it. To fetch the rest: quantlens download ${location.path}`;
  return { ...cached, problems: [...cached.problems, { severity: 'warning', message }] };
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
  const shards = await shardsWith(folder, name, names);
  const isTheirs = async (entry: string): Promise<boolean> =>
    entry === name || !!(await shardsWith(folder, entry, names).catch(() => undefined))?.files.has(target);
  for (const [main, ...others] of KINDS.map((kind) => entriesOf(kind, names))) {
    const belongs = !isGguf(name) && (names.includes('config.json') || shards.files.size > 1);
    if (belongs && main && others.length === 0 && (await isTheirs(main))) return inFolder(folder, shards);
  }
  return {
    name: name.replace(SHARD, '$1').replace(/\.(safetensors|gguf|bin|pth?)(\.index\.json)?$/i, ''),
    path: target,
    ...shards,
  };
}

/** The checkpoints that a folder offers, each by one of its files. */
export async function checkpointsIn(folder: string): Promise<string[]> {
  const names = await listFolder(folder);
  return KINDS.map((kind) => entriesOf(kind, names)).find(({ length }) => length > 0) ?? [];
}

async function locateFolder(folder: string): Promise<Location> {
  const [main, ...others] = await checkpointsIn(folder);
  if (!main) {
    const address = hubAddress(folder);
    throw (
      (address && (await listRepository(address)).failure) ??
      badInput(
        `${folder} holds no safetensors, GGUF or PyTorch file. Choose the folder that holds the weights.`,
      )
    );
  }
  if (others.length > 0)
    throw badInput(
      `${folder} holds several checkpoints (${someOf([main, ...others])}). Choose one of the files.`,
    );
  return isGguf(main)
    ? locateAsGiven(path.join(folder, main))
    : inFolder(folder, await shardsWith(folder, main, await listFolder(folder)));
}

function inFolder(folder: string, shards: Shards): Location {
  const name =
    CACHED_SNAPSHOT.exec(folder)?.[1]?.replaceAll('--', '/') ??
    (folder.startsWith('hf:') ? folder.slice(3) : path.basename(folder));
  return { name, path: folder, folder, ...shards };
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
