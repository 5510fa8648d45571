/** Which files of a repository go with one of its checkpoints. */

import { isCarried, isCarriedFolder } from '../companions';
import { LIMITS } from '../limits';
import type { Shards } from '../shards';
import { type HubAddress, hubAddress } from './address';
import { listRepository } from './repository';

/** The modules of sentence-transformers, such as 1_Pooling. */
const MODULE_FOLDER = /^\d+_\w+$/;

/** By their names in the repository. A shard that the repository lacks is left out. */
export async function filesOfCheckpoint(
  address: HubAddress,
  { files, folder }: Pick<Shards, 'files'> & { folder?: string },
): Promise<{ weights: string[]; companions: string[] }> {
  const listed = (await listRepository(address)).files;
  const weights = [...files.keys()]
    .flatMap((file) => hubAddress(file)?.file ?? [])
    .filter((file) => listed.has(file));
  if (!folder) return { weights, companions: [] };

  const prefix = address.file && `${address.file}/`;
  const isCompanion = (file: string): boolean => {
    if (!file.startsWith(prefix) || weights.includes(file)) return false;
    const [name = '', ...below] = file.slice(prefix.length).split('/');
    if (below.length > 0) return isCarriedFolder(name) || MODULE_FOLDER.test(name);
    // Some repositories keep their training data beside the model, as JSON.
    return (
      (isCarried(name) || /\.json$/i.test(name)) && (listed.get(file)?.bytes ?? 0) <= LIMITS.documentBytes
    );
  };
  return { weights, companions: [...listed.keys()].filter(isCompanion) };
}
