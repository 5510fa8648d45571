/** Runs candidates against a reference on one text. The reference is run once, and every result is cached. */

import { perplexity, scoreTokens, summarizeScores, type TokenScores } from '../../analysis/divergence';
import type { Runnable } from '../../loading/network';
import { loadText, plainIds, type Text, tokenizerOf } from '../../loading/text';
import { costs, countTokens, finalStates, type RunControl, type States } from '../../model/stream';
import { badInput } from '../../protocol/errors';
import type { Divergence, Predictions, TokenReport } from '../../protocol/jobs';
import type { TextChoice } from '../../protocol/recipe';
import { owning } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { digestOf } from '../cache/digest';
import { keyOf, remember } from '../cache/store';
import { type Candidate, identify } from './candidates';
import { networkOf, type RunningFormats, withRunningFormats } from './substitution';

type Signalled = RunControl & { signal: AbortSignal };

export interface Evaluated {
  divergence: Divergence;
  referencePerplexity: number;
  report: () => TokenReport;
}

export class Evaluation {
  private constructor(
    private readonly reference: Runnable,
    private readonly choice: TextChoice,
    readonly text: Text,
  ) {}

  static async prepare(reference: Runnable, choice: TextChoice): Promise<Evaluation> {
    return new Evaluation(reference, choice, await loadText(reference, 'evaluation', choice));
  }

  cost(candidates: number): number {
    const { layers, head } = costs(this.reference.architecture);
    return countTokens(this.text.sequences) * (layers + candidates * (layers + 2 * head));
  }

  /** Refuses a candidate that cannot be compared. */
  async vet(candidate: Candidate, formats: RunningFormats): Promise<void> {
    const network = this.networkOf(candidate, formats);
    if (!candidate.model || !(await tokenizerOf(network.model)).exists) return;
    if (keyOf(plainIds(await loadText(network, 'evaluation', this.choice))) !== keyOf(plainIds(this.text))) {
      throw badInput(
        `${network.name} and ${this.reference.name} split the text into different tokens. Compare checkpoints of the same model.`,
      );
    }
  }

  async run(candidate: Candidate, formats: RunningFormats, pace: Signalled): Promise<Evaluated> {
    const { reference, text } = this;
    const identity = await identify(candidate, pace.signal);
    const key = keyOf(
      'evaluation',
      await digestOf(reference.model, pace.signal),
      plainIds(text),
      identity,
      formats.activations,
      formats.kv,
    );
    const { notes: scores } = await remember(key, async () => {
      const network = this.networkOf(candidate, formats);
      using expected = await this.referenceStates(pace);
      using finals = await finalStates(network, text.sequences, {
        signal: pace.signal,
        advance: pace.advance,
      });
      return await scoreTokens(
        { network: reference, finals: expected },
        { network, finals },
        text.sequences,
        pace,
      );
    });
    return {
      divergence: summarizeScores(scores, text.sequences),
      referencePerplexity: perplexity(scores.reference, text.sequences),
      report: () => reportTokens(scores, text),
    };
  }

  private networkOf(candidate: Candidate, formats: RunningFormats): Runnable {
    return withRunningFormats(networkOf(this.reference, candidate), this.reference, candidate, formats);
  }

  private async referenceStates({ signal, advance }: Signalled): Promise<States> {
    const { reference, text } = this;
    const { cache } = await remember(
      keyOf('states', await digestOf(reference.model, signal), plainIds(text)),
      async (writer) => {
        using finals = await finalStates(reference, text.sequences, { signal, advance });
        for (const [index, state] of finals.entries()) await writer.add(String(index), state);
      },
    );
    const states = owning<Tensor[]>([]);
    for (const index of text.sequences.keys())
      states.push(...[await cache.load(String(index))].filter((state) => state !== undefined));
    return states;
  }
}

function reportTokens(scores: TokenScores, text: Text): TokenReport {
  const sequences = plainIds(text);
  const ids = [...new Set([...scores.reference.predictedIds, ...scores.candidate.predictedIds])];
  const indices = new Map(ids.map((id, index) => [id, index]));
  const predictions = ({ predictedIds, predictedProbabilities }: TokenScores['reference']): Predictions => ({
    words: Uint32Array.from(predictedIds, (id) => indices.get(id) ?? 0),
    probabilities: Float32Array.from(predictedProbabilities),
  });
  return {
    pieces: sequences.map((own) => text.tokenizer.pieces(own)),
    kl: Float32Array.from(scores.kl),
    words: ids.map((id) => text.tokenizer.piece(sequences[0]?.[1] ?? id, id)),
    reference: predictions(scores.reference),
    candidate: predictions(scores.candidate),
  };
}
