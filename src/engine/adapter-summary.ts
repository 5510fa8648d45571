/** What an inspection says of an adapter. */

import path from 'node:path';

import { cachedModels } from '../checkpoint/hub/cached';
import { isRemote } from '../checkpoint/hub/address';
import { checkpointsIn } from '../checkpoint/locate';
import type { Adapter } from '../loading/adapters/adapter';
import { expertName } from '../loading/adapters/alone';
import { type LowRank, shapeOf, squaredNorm } from '../loading/adapters/low-rank';
import { hasErrors, type AdapterSummary } from '../protocol/inspection';
import { area } from '../protocol/geometry';
import { pause } from '../tensor/matrix';

export async function summarizeAdapter(adapter: Adapter, isMerged: boolean): Promise<AdapterSummary> {
  const { lora, changes } = adapter;
  const base = lora.base_model_name_or_path ?? undefined;
  const moduleOf = (name: string): string =>
    name.replace(/\.(weight|bias)$/, '').replace(/.*\.(?=experts\.\D)|.*\.(?<!experts\.)/, '');
  const modules = (isSaved: boolean): string[] => [
    ...new Set(
      changes.filter(({ kind }) => (kind === 'saved') === isSaved).map(({ name }) => moduleOf(name)),
    ),
  ];
  const isReadable = !isMerged && !isRemote(adapter.path) && !hasErrors(adapter.problems);
  return {
    path: adapter.path,
    isMerged,
    method: [lora.use_rslora && 'rs', lora.use_dora ? 'DoRA' : 'LoRA'].filter(Boolean).join(''),
    base,
    baseOnDisk: base && !isMerged ? await findBase(base, adapter) : undefined,
    ranks: [...new Set([lora.r, ...Object.values(lora.rank_pattern ?? {})])].sort((a, b) => a - b),
    alpha: lora.lora_alpha,
    targets: modules(false),
    saved: modules(true),
    changeRms: isReadable ? await measureChanges(adapter) : undefined,
  };
}

/** Without the network. A relative path is from wherever training ran, which is often a folder above the adapter. */
async function findBase(named: string, { folder = '.' }: Adapter): Promise<string | undefined> {
  for (const from of ['..', '../..', '../../..']) {
    const place = path.resolve(folder, from, named);
    const found = await checkpointsIn(place).catch(() => []);
    if (found.length === 1 && place !== folder) return place;
  }
  return (await cachedModels()).find(({ name }) => name === named)?.path;
}

async function measureChanges({ changes }: Adapter): Promise<Record<string, number>> {
  const rms = new Map<string, number>();
  const measure = async (name: string, lowRank: LowRank): Promise<number> => {
    const meanSquare = (await squaredNorm(lowRank)) / area(shapeOf(lowRank));
    rms.set(name, Math.sqrt(meanSquare));
    return meanSquare;
  };
  for (const change of changes) {
    await pause();
    if (change.kind === 'matrix') await measure(change.name, change.lowRank);
    if (change.kind !== 'stack') continue;
    let total = 0;
    for (const [expert, lowRank] of change.experts.entries())
      total += await measure(expertName(change.name, expert), lowRank);
    rms.set(change.name, Math.sqrt(total / change.experts.length));
  }
  return Object.fromEntries(rms);
}
