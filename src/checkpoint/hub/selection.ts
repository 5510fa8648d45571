/** Which files of a repository go with one of its checkpoints. */

import { LIMITS } from '../limits';
import type { Shards } from '../shards';
import { type HubAddress, hubAddress } from './address';
import { listRepository } from './repository';

/** Configs, tokenizers, templates, model code, the model card and the licence. */
const COMPANION =
  /\.(json|jinja|model|tiktoken|spm|codes|py)$|^(tokenizer|licen[cs]e|notice)|^(merges|vocab)\.txt$|^readme\.md$/i;

/** Named templates, a processor's other tokenizers, and the modules of sentence-transformers, such as 1_Pooling. */
const COMPANION_FOLDER = /^(additional_chat_templates|\w*tokenizer\w*|\d+_\w+)$/i;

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
    if (below.length > 0) return COMPANION_FOLDER.test(name);
    // Some repositories keep their training data beside the model, as JSON.
    return COMPANION.test(name) && (listed.get(file)?.bytes ?? 0) <= LIMITS.documentBytes;
  };
  return { weights, companions: [...listed.keys()].filter(isCompanion) };
}
