/** The runs of a model that metrics and views draw on. Each is made once and then read from the cache. */

import { observeInputs } from '../../analysis/activations';
import { backpropagate, backpropagationCost } from '../../analysis/backpropagation';
import type { Study } from '../../analysis/metrics';
import { costs, countTokens, type Pace } from '../../model/stream';
import type { EngineSettings } from '../../protocol/engine';
import { badInput } from '../../protocol/errors';
import type { Labels } from '../../protocol/saliency';
import { digestOf } from '../cache/digest';
import { type Cached, keyOf, lookUp, remember, type Shelf } from '../cache/store';
import { spareMemory } from './memory';
import type { Runnable } from './network';
import { plainIds, type Text } from './text';

export interface StudyNotes {
  sequences: number[][];
  /** For a study of inputs: where each weight's input is filed, and how many tokens reached it. */
  inputs: [weight: string, input: { id: string; tokens: number }][];
}

/** A study, finished or not. Weights go by the names that their file gives them. */
export interface Findings {
  shelf: Shelf;
  notes: StudyNotes;
}

export interface StudyRequest {
  network: Runnable;
  text: Text;
  study: Study;
  labels: Labels;
  settings: EngineSettings;
}

export function studyCost({ network, text, study }: StudyRequest): number {
  const tokens = countTokens(text.sequences);
  return study === 'fisher' || study === 'gradient'
    ? backpropagationCost(network, tokens)
    : tokens * costs(network.architecture).layers;
}

/** `onWeight` is told whenever there is more about a weight, and what share of the text it rests on. */
export async function runStudy(
  { network, text, study, labels: asked, settings }: StudyRequest,
  pace: Pace & { signal: AbortSignal },
  onWeight?: (weight: string, findings: Findings, progress: number) => Promise<void>,
): Promise<Cached<StudyNotes>> {
  // Labels drawn from the model have no gradient on average.
  const labels = study === 'fisher' ? asked : 'text';
  const seed = labels === 'sampled' ? (settings.seed ?? 0) : 0;
  const nameOf = (parameter: string): string => network.parameters.get(parameter)?.name ?? parameter;
  const notes: StudyNotes = { sequences: plainIds(text), inputs: [] };
  const memoryBytes = spareMemory(network, text.sequences, settings);

  return remember(
    keyOf(study, await digestOf(network.model, pace.signal), notes.sequences, labels, seed),
    async (shelf) => {
      const { signal, advance } = pace;
      if (study === 'fisher' || study === 'gradient') {
        await backpropagate(network, text.sequences, {
          signal,
          advance,
          quantity: study,
          labels,
          seed,
          memoryBytes,
          async deliver(parameter, share, progress) {
            await shelf.add(nameOf(parameter), share);
            await onWeight?.(nameOf(parameter), { shelf, notes }, progress);
          },
        });
      } else {
        await observeInputs(network, text.sequences, {
          signal,
          advance,
          quantity: study,
          async deliver({ weights, tokens, tensors }) {
            const id = weights.join();
            for (const [field, tensor] of Object.entries(tensors))
              if (tensor) await shelf.add(`${id} ${field}`, tensor);
            for (const weight of weights.map(nameOf)) {
              notes.inputs.push([weight, { id, tokens }]);
              await onWeight?.(weight, { shelf, notes }, 1);
            }
          },
        });
      }
      return notes;
    },
  );
}

export const inputOf = ({ notes }: Findings, weight: string): { id: string; tokens: number } | undefined =>
  notes.inputs.findLast(([name]) => name === weight)?.[1];

export async function reopenStudy(key: string): Promise<Findings> {
  const findings = await lookUp<StudyNotes>(key);
  if (!findings)
    throw badInput(
      'These results have left the cache. Close this view and open it again, to recompute them.',
    );
  return findings;
}
