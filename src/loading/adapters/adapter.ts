/** A folder that PEFT saved: its config, what its tensors change, and the files beside them. */

import path from 'node:path';

import type { Checkpoint, Json } from '../../checkpoint/checkpoint';
import { companionsIn } from '../../checkpoint/companions';
import { parseJson } from '../../checkpoint/files';
import { isRemote } from '../../checkpoint/hub/address';
import { checkpointsIn } from '../../checkpoint/locate';
import { openCheckpoint } from '../../checkpoint/open';
import { measure, readSmallFile } from '../../checkpoint/sources';
import { badInput } from '../../protocol/errors';
import { withoutWrappers } from '../wrappers';
import { type Change, changesOf } from './changes';
import { ADAPTER_CONFIG, type LoraConfig, readLoraConfig } from './config';
import { ADAPTER_FILES, isAdapterFile } from '../../protocol/merged';

/** Its `files` include its config, which scales the weights: so digests, stamps and watches cover that too. */
export interface Adapter extends Checkpoint {
  settings: Json;
  lora: LoraConfig;
  changes: Change[];
}

export async function adapterIn(checkpoint: Checkpoint): Promise<Adapter> {
  const weights = checkpoint.files[0]?.path ?? '';
  if (!isAdapterFile(weights))
    throw badInput(
      `${checkpoint.path} is no PEFT adapter. Give a folder with ${ADAPTER_CONFIG} and ${ADAPTER_FILES.join(' or ')}.`,
    );
  const folder = path.dirname(weights);
  const file = path.join(folder, ADAPTER_CONFIG);
  const bytes = await readSmallFile(file);
  if (!bytes)
    throw badInput(
      `${folder} has no ${ADAPTER_CONFIG}, which scales the adapter. Put it beside the weights.`,
    );
  const settings = parseJson(bytes, file);
  const { config: lora, problems } = readLoraConfig(settings, file);
  const tensors = new Map(checkpoint.weights.map((weight) => [withoutWrappers(weight.name), weight]));
  // A folder that holds a whole model too opens as that model.
  const isAlone = String(await checkpointsIn(folder)) === path.basename(weights);
  const { name } = isAlone && !checkpoint.folder ? await openCheckpoint(folder) : checkpoint;
  return {
    ...checkpoint,
    name,
    path: isAlone ? folder : weights,
    folder,
    files: [...checkpoint.files, { path: file, bytes: bytes.length }],
    companions: await companionsIn(folder, [weights, file]),
    problems: [...checkpoint.problems, ...problems],
    settings,
    lora,
    changes: changesOf(tensors, lora),
  };
}

/** By its folder, its weights, its config or its id on the Hub. */
export async function openAdapter(given: string): Promise<Adapter> {
  const place = path.basename(given) === ADAPTER_CONFIG ? path.dirname(given) : given;
  const checkpoint = await openCheckpoint((await weightsIn(place)) ?? place);
  const adapter = await adapterIn(checkpoint);
  if (adapter.changes.length === 0)
    throw badInput(`${adapter.path} holds no tensors, so it would change nothing. Save the adapter again.`);
  return adapter;
}

async function weightsIn(folder: string): Promise<string | undefined> {
  if (isRemote(folder) || (await measure(folder)) !== 'folder') return undefined;
  for (const name of ADAPTER_FILES)
    if (await measure(path.join(folder, name))) return path.join(folder, name);
  return undefined;
}
