/** The share of a text's tokens that each expert gets. */

import { RoutingCounter } from '../../analysis/routing';
import { runnable } from '../../loading/network';
import { openWholeModel } from '../../loading/open';
import { loadText } from '../../loading/text';
import { hasExperts } from '../../model/architecture';
import { costs, countTokens, finalStates } from '../../model/stream';
import { spareMemory } from '../../plan/memory';
import type { EngineSettings } from '../../protocol/engine';
import { badInput } from '../../protocol/errors';
import type { UsageRequest, UsageResult } from '../../protocol/usage';
import { digestOf } from '../cache/digest';
import { rememberUsage } from '../cache/usage';
import { type JobCall, Meter } from '../progress';

export async function usage(
  { path, calibration }: UsageRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<UsageResult> {
  const network = runnable(await openWholeModel(path));
  if (!hasExperts(network.architecture))
    throw badInput(
      `${path} has no routed experts, so every token uses all its layers. Give a mixture of experts.`,
    );
  const text = await loadText(network, 'calibration', calibration);
  // Before the weights are read for their digest, this refuses a layer that memory cannot hold.
  spareMemory(network, text.sequences, settings);

  const digest = await digestOf(network.model, call.signal);
  const found = await rememberUsage({ digest, text }, async () => {
    const { signal, advance } = new Meter(
      countTokens(text.sequences) * costs(network.architecture).layers,
      call,
    );
    const counter = new RoutingCounter(network);
    const states = await finalStates(counter.watch(), text.sequences, { signal, advance, precision: 'fast' });
    states[Symbol.dispose]();
    return counter.layers();
  });
  return { ...found, problems: text.problems };
}
