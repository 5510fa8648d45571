/** What generation needs, and how much of the model may then stay in memory between tokens. */

import { sum } from 'd3-array';

import { refuseOnErrors } from '../loading/model';
import type { Runnable } from '../loading/network';
import { allModules } from '../model/architecture';
import { cacheBytes } from '../model/generation/cache';
import type { Sequence } from '../model/stream';
import type { EngineSettings } from '../protocol/engine';
import { area } from '../protocol/geometry';
import { memoryBudget } from './machine';
import { runningMemory } from './memory';
import { memoryProblems } from './resources';
import { DeviceClaim } from './video-memory';

export interface WeightRoom {
  /** The whole model, as F32. */
  wantedBytes: number;
  spareBytes: number;
}

/** Refuses a run that cannot fit even if it keeps no weights. */
export function roomForWeights(
  network: Runnable,
  prompts: readonly Sequence[],
  newTokens: number,
  settings: EngineSettings,
): WeightRoom {
  const { architecture } = network;
  const caches = sum(prompts, ({ length }) => cacheBytes(architecture, length + newTokens));
  const logits = 4 * prompts.length * architecture.vocabSize;
  const needed = runningMemory(network, prompts) + caches + logits;
  refuseOnErrors(memoryProblems(network.model, needed, settings));
  return {
    wantedBytes: 4 * sum(allModules(architecture), ({ shape }) => area(shape)),
    spareBytes: Math.min(memoryBudget(settings) - needed, DeviceClaim.need(needed)),
  };
}
