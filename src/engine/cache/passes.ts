/** The runs of a model that metrics and views draw on. Each is made once and then read from the cache. */

import { observeInputs } from '../../analysis/activations';
import { backpropagate, type Backpropagation } from '../../analysis/backpropagation';
import type { CalibrationPass } from '../../analysis/metrics';
import { RoutingCounter } from '../../analysis/routing';
import { modelWork, tokenWork } from '../../analysis/work';
import type { Runnable } from '../../loading/network';
import { plainIds, type Text } from '../../loading/text';
import { hasExperts } from '../../model/architecture';
import { countTokens, type RunControl } from '../../model/stream';
import { spareMemory } from '../../plan/memory';
import type { EngineSettings } from '../../protocol/engine';
import { badInput } from '../../protocol/errors';
import type { Labels } from '../../protocol/saliency';
import { digestOf } from './digest';
import { type Cached, keyOf, lookUp, remember, type TensorCache } from './store';
import { rememberUsage } from './usage';

export interface PassNotes {
  sequences: number[][];
  /** For a pass of inputs: where each weight's input is filed, and how many tokens reached it. */
  inputs: [weight: string, input: { id: string; tokens: number }][];
}

/** A pass, finished or not. Weights go by the names that their file gives them. */
export interface PassResult {
  cache: TensorCache;
  notes: PassNotes;
}

export interface PassRequest {
  network: Runnable;
  text: Text;
  study: CalibrationPass;
  labels: Labels;
  settings: EngineSettings;
}

const goesBackward = (study: CalibrationPass): study is Backpropagation['quantity'] =>
  study !== 'activations' && study !== 'hessian' && study !== 'compensation';

export function passCost({ network, text, study }: PassRequest): number {
  const { forward, backward } = modelWork(network.architecture);
  return countTokens(text.sequences) * (goesBackward(study) ? backward : forward);
}

/** `onWeight` is told whenever there is more about a weight, and what share of the text it rests on. */
export async function runPass(
  request: PassRequest,
  pace: RunControl & { signal: AbortSignal },
  onWeight?: (weight: string, pass: PassResult, progress: number) => Promise<void>,
): Promise<Cached<PassNotes>> {
  const { network, text, study, labels: asked, settings } = request;
  // Labels drawn from the model have no gradient on average.
  const labels = study.includes('fisher') ? asked : 'text';
  const seed = labels === 'sampled' ? (settings.seed ?? 0) : 0;
  const nameOf = (parameter: string): string => network.parameters.get(parameter)?.name ?? parameter;
  const notes: PassNotes = { sequences: plainIds(text), inputs: [] };
  const memoryBytes = spareMemory(network, text.sequences, settings, study);
  const digest = await digestOf(network.model, pace.signal);
  const control = { signal: pace.signal, advance: pace.advance, workOf: tokenWork };

  return remember(keyOf(study, digest, notes.sequences, labels, seed), async (cache) => {
    const routing = new RoutingCounter(network);
    if (goesBackward(study)) {
      // The way back runs each layer a second time.
      await backpropagate(routing.watch(2), text.sequences, {
        ...control,
        quantity: study,
        labels,
        seed,
        memoryBytes,
        async deliver(parameter, share, progress) {
          await cache.add(nameOf(parameter), share);
          await onWeight?.(nameOf(parameter), { cache, notes }, progress);
        },
      });
    } else {
      await observeInputs(network, text.sequences, {
        ...control,
        quantity: study,
        async deliver({ weights, tokens, tensors }) {
          const id = weights.join();
          routing.add(weights, tokens);
          for (const [field, tensor] of Object.entries(tensors))
            if (tensor) await cache.add(`${id} ${field}`, tensor);
          for (const weight of weights.map(nameOf)) {
            notes.inputs.push([weight, { id, tokens }]);
            await onWeight?.(weight, { cache, notes }, 1);
          }
        },
      });
    }
    if (hasExperts(network.architecture))
      await rememberUsage({ digest, text }, () => Promise.resolve(routing.layers()));
    return notes;
  });
}

export const inputOf = ({ notes }: PassResult, weight: string): { id: string; tokens: number } | undefined =>
  notes.inputs.findLast(([name]) => name === weight)?.[1];

export async function reopenPass(key: string): Promise<PassResult> {
  const pass = await lookUp<PassNotes>(key);
  if (!pass)
    throw badInput(
      'These results have left the cache. Close this view and open it again, to recompute them.',
    );
  return pass;
}
