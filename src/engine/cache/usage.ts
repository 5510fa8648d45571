/** Expert usage in the cache. Every pass over a mixture leaves it there, so that it seldom takes a run of its own. */

import type { LayerCounts } from '../../analysis/routing';
import type { Runnable } from '../../loading/network';
import { plainIds, type Text } from '../../loading/text';
import { hasExperts } from '../../model/architecture';
import { countTokens } from '../../model/stream';
import type { ExpertUsage } from '../../protocol/usage';
import { digestOf } from './digest';
import { keyOf, lookUp, remember } from './store';

interface Routed {
  network: Runnable;
  text: Text;
}

const keyFor = async ({ network, text }: Routed, signal: AbortSignal): Promise<string> =>
  keyOf('usage', await digestOf(network.model, signal), plainIds(text));

function withShares(layers: LayerCounts[], { sequences }: Text): ExpertUsage {
  const tokens = countTokens(sequences);
  return {
    tokens,
    layers: layers.map((own) => ({ ...own, shares: own.counts.map((count) => count / tokens) })),
  };
}

/** `count` runs only if the cache lacks it. */
export async function rememberUsage(
  routed: Routed,
  signal: AbortSignal,
  count: () => Promise<LayerCounts[]>,
): Promise<ExpertUsage> {
  const { notes } = await remember(await keyFor(routed, signal), count);
  return withShares(notes, routed.text);
}

/** Without running the model. */
export async function knownUsage(routed: Routed, signal: AbortSignal): Promise<ExpertUsage | undefined> {
  if (!hasExperts(routed.network.architecture)) return undefined;
  const known = await lookUp<LayerCounts[]>(await keyFor(routed, signal));
  return known && withShares(known.notes, routed.text);
}
