/** Expert usage in the cache. Every pass over a mixture leaves it there, so that it seldom takes a run of its own. */

import type { LayerCounts } from '../../analysis/routing';
import type { Runnable } from '../../loading/network';
import { plainIds, type Text } from '../../loading/text';
import { hasExperts } from '../../model/architecture';
import { countTokens } from '../../model/stream';
import type { ExpertUsage } from '../../protocol/usage';
import { digestOf } from './digest';
import { keyOf, lookUp, remember } from './store';

/** A text, and the digest of the model that it goes through. */
interface Routed {
  digest: string;
  text: Text;
}

const keyFor = ({ digest, text }: Routed): string => keyOf('usage', digest, plainIds(text));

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
  count: () => Promise<LayerCounts[]>,
): Promise<ExpertUsage> {
  const { notes } = await remember(keyFor(routed), count);
  return withShares(notes, routed.text);
}

/** Without running the model. */
export async function knownUsage(
  { network, text }: { network: Runnable; text: Text },
  signal: AbortSignal,
): Promise<ExpertUsage | undefined> {
  if (!hasExperts(network.architecture)) return undefined;
  const known = await lookUp<LayerCounts[]>(keyFor({ digest: await digestOf(network.model, signal), text }));
  return known && withShares(known.notes, text);
}
