/** Writes a Hugging Face model folder: shards, index, config and the files that go with them. */

import { mkdir, writeFile } from 'node:fs/promises';
import path from 'node:path';

import type { Destination } from '../../protocol/jobs';
import { owning } from '../../tensor/scope';
import { type Companions, type Json, type Outline, sumBytes } from '../checkpoint';
import { isLoadedWithModel } from '../companions';
import type { EntrySpec } from '../containers/entry';
import { planSafetensors } from '../containers/safetensors/writer';
import { type Appender, type FilePlan, FileWriter } from '../containers/writer';
import { decodeText } from '../encodings';
import { explained } from '../files';
import type { LayoutWriter } from '../layouts/layout';
import { INDEX_FILE, SINGLE_FILE } from '../locate';
import { spellConfig } from './config';
import { RECORD_FILE } from './record';
import { Staging } from './staging';

const SHARD_BYTES = 5e9;

/** Left over from an older model in the same folder, these would be taken for part of the new one. */
const isOutdated = (name: string): boolean =>
  /^model(-\d+-of-\d+)?\.safetensors$/.test(name) ||
  [INDEX_FILE, RECORD_FILE].includes(name) ||
  isLoadedWithModel(name);

/** The model card of a folder that is written again may be the user's own. */
const isKept = (name: string): boolean => /^readme\.md$/i.test(name);

/** The entries of one weight, which stay in one shard. */
export interface ShardItem {
  entries: EntrySpec[];
  outline?: Outline;
}

export interface Shard<Planned extends ShardItem> extends FilePlan {
  name: string;
  items: Planned[];
}

export function planShards<Planned extends ShardItem>(
  items: Planned[],
  layout?: LayoutWriter,
  shardBytes = SHARD_BYTES,
): Shard<Planned>[] {
  const groups: Planned[][] = [[]];
  let filled = 0;
  for (const item of items) {
    const bytes = sumBytes(item.entries);
    if (filled > 0 && filled + bytes > shardBytes) {
      groups.push([]);
      filled = 0;
    }
    groups.at(-1)?.push(item);
    filled += bytes;
  }
  const padded = (count: number): string => String(count).padStart(5, '0');
  return groups.map((group, index) => {
    const metadata = { format: 'pt', ...layout?.metadata(group.flatMap((item) => item.outline ?? [])) };
    const name =
      groups.length === 1
        ? SINGLE_FILE
        : `model-${padded(index + 1)}-of-${padded(groups.length)}.safetensors`;
    return {
      name,
      items: group,
      ...planSafetensors(
        group.flatMap((item) => item.entries),
        metadata,
      ),
    };
  });
}

export interface FolderContents {
  shards: Shard<ShardItem>[];
  /** Writes every entry, in any order. */
  fill: (files: Appender) => Promise<void> | void;
  /** JSON files by name, asked for once the weights are written. config.json is spelled as the companions have it. */
  documents: () => Record<string, Json | undefined>;
  companions?: Companions;
}

/** The folder appears whole, or not at all. */
export function writeFolder(
  destination: Destination,
  { shards, fill, documents, companions }: FolderContents,
  signal: AbortSignal,
): Promise<void> {
  return explained('write', destination.out, async () => {
    await using staging = await Staging.create(destination);
    // First, so that a file that cannot be read stops the job before its long part.
    if (companions) await copyCompanions(companions, staging.folder);
    {
      using files = owning<FileWriter[]>([]);
      for (const shard of shards)
        files.push(new FileWriter(path.join(staging.folder, shard.name), shard, destination.out));
      await fill({
        append: (name, bytes) =>
          files[shards.findIndex(({ extents }) => extents.has(name))]?.append(name, bytes),
      });
      for (const file of files) file.finish();
    }
    const sourceConfig = await companions?.read('config.json');
    for (const [name, document] of Object.entries({ ...documents(), [INDEX_FILE]: indexOf(shards) })) {
      if (!document) continue;
      const text =
        name === 'config.json'
          ? spellConfig(document, sourceConfig && decodeText(sourceConfig, name))
          : `${JSON.stringify(document, null, 2)}\n`;
      await writeFile(path.join(staging.folder, name), text);
    }
    signal.throwIfAborted();
    staging.publish(isOutdated, isKept);
  });
}

/** Contents are copied, not links or permissions: the source may be a read-only cache. */
async function copyCompanions(companions: Companions, folder: string): Promise<void> {
  for (const name of companions.names) {
    const bytes = await companions.read(name);
    if (!bytes) continue;
    const file = path.join(folder, name);
    await mkdir(path.dirname(file), { recursive: true });
    await writeFile(file, bytes);
  }
}

function indexOf(shards: Shard<ShardItem>[]): Json | undefined {
  if (shards.length === 1) return undefined;
  const entries = shards.flatMap((shard) =>
    shard.items.flatMap((item) => item.entries.map((entry) => ({ ...entry, shard }))),
  );
  return {
    metadata: { total_size: sumBytes(entries) },
    weight_map: Object.fromEntries(entries.map(({ name, shard }) => [name, shard.name])),
  };
}
