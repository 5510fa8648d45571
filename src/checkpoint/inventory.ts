/** What the shards hold, against what their index promises. */

import path from 'node:path';

import { badInput } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import { plural, someOf } from '../protocol/wording';
import type { Checkpoint, Json, MissingShard } from './checkpoint';
import type { Container } from './containers/container';
import type { Entry } from './containers/entry';
import { isJsonObject } from './files';
import { isRemote } from './hub/address';
import type { Shards } from './shards';

const DRAFT_MODULE = /(^|\.)(mtp|nextn)[._]/;
const WRAPPERS = /^((_orig_mod|module|base_model|model|language_model|transformer)\.)+/;

/** Tools leave these out on saving, since a tied head and rotary frequencies follow from the rest. */
const DERIVED = /(^|\.)lm_head\.weight$|\.inv_freq$/;

/** Multi-token prediction has modules of its own, or layers that follow the last one of the model. */
function isDraft(tensor: string, config: Json = {}): boolean {
  const text = isJsonObject(config.text_config) ? config.text_config : config;
  const layer = /^layers\.(\d+)\./.exec(tensor.replace(WRAPPERS, ''))?.[1];
  const isPastLastLayer = Number(layer) >= Number(text.num_hidden_layers);
  return DRAFT_MODULE.test(tensor) || (isPastLastLayer && Number(text.num_nextn_predict_layers) > 0);
}

const howToGet = (file: string): string =>
  isRemote(file)
    ? 'The repository lacks it, so use another revision, or tell its publisher.'
    : 'Download or copy it into that folder.';

/** Only the loss of a draft layer leaves a model that is worth running or copying. */
export function missingShardProblem({ file, tensors }: MissingShard, config?: Json): Problem {
  const listing = `${plural(tensors.length, 'tensor')}: ${someOf(tensors)}`;
  if (tensors.length > 0 && tensors.every((tensor) => isDraft(tensor, config))) {
    const message = `${file} is missing. It holds only the draft layer for speculative decoding (${listing}), so the model runs without it, and whatever is written from it lacks the draft layer. To keep it, take that file from the original release.`;
    return { severity: 'warning', message };
  }
  const holding = tensors.length > 0 ? ` It holds ${listing}.` : '';
  return { severity: 'error', message: `${file} is missing.${holding} ${howToGet(file)}` };
}

/** For a tensor that was not found. An index may spell its name with other prefixes, and with no index any shard may hold it. */
export function refuseIfInMissingShard({ path: model, missing }: Checkpoint, name: string): void {
  const bare = (tensor: string): string => tensor.replace(WRAPPERS, '');
  const holder =
    missing.find(({ tensors }) => tensors.some((tensor) => bare(tensor) === bare(name))) ??
    missing.find(({ tensors }) => tensors.length === 0);
  if (!holder) return;
  const needed = holder.tensors.length > 0 ? `${name} from ${holder.file}` : holder.file;
  throw badInput(`${model} needs ${needed}, which is missing. ${howToGet(holder.file)}`);
}

/** Each tensor once. */
export function mergeShards(
  containers: Container[],
  promised: Shards['files'],
  config?: Json,
): { entries: Map<string, Entry>; problems: Problem[] } {
  const entries = new Map<string, Entry>();
  const problems: Problem[] = [];
  const isIndexed = ({ file, name }: Entry): boolean => !!promised.get(file)?.includes(name);
  for (const entry of containers.flatMap((container) => container.entries)) {
    const twin = entries.get(entry.name);
    if (!twin || isIndexed(entry)) entries.set(entry.name, entry);
    if (twin) problems.push(twinProblem(twin, entry, [twin, entry].find(isIndexed)));
  }

  // A tensor may have moved to another shard, or have been packed under another suffix.
  const isStored = (name: string): boolean =>
    ['.weight', '.weight_packed', '.qweight'].some((suffix) =>
      entries.has(name.replace(/\.weight$/, suffix)),
    );
  for (const { path: file, entries: own } of containers) {
    const present = new Set(own.map(({ name }) => name));
    const absent = (promised.get(file) ?? []).filter((name) => !present.has(name));
    const lost = absent.filter((name) => !isStored(name) && !DERIVED.test(name) && !isDraft(name, config));
    if (lost.length > 0) {
      const message = `${file} lacks ${someOf(lost)}, which the index puts there, so the two are from different saves. Take all files from one revision. If the tensors were removed on purpose, delete the index.`;
      problems.push({ severity: 'error', message });
    } else if (absent.length > 0) {
      const message = `The index of ${path.dirname(file)} is out of date: it puts ${someOf(absent)} in ${path.basename(file)}, which has no such tensor. Quantlens goes by what the shards hold.`;
      problems.push({ severity: 'warning', message });
    }
  }
  return { entries, problems };
}

function twinProblem(first: Entry, second: Entry, indexed?: Entry): Problem {
  const twice = `${first.name} is in both ${first.file} and ${second.file}`;
  return indexed
    ? {
        severity: 'warning',
        message: `${twice}. Quantlens uses the one in ${path.basename(indexed.file)}, as the index says; transformers uses the one that it reads last.`,
        tensor: first.name,
      }
    : {
        severity: 'error',
        message: `${twice}, and no index says which is meant. If the files are from different saves, keep those of one.`,
        tensor: first.name,
      };
}
