/** Runs the same prompts greedily through a reference and its candidates. Each model's answers are cached. */

import { max, mean } from 'd3-array';

import type { Runnable } from '../../loading/network';
import { loadPrompts, type Prompts, stopTokensOf } from '../../loading/prompts';
import { plainIds, tokenizerOf } from '../../loading/text';
import { generate, generationCost, requirePositions } from '../../model/generation/generate';
import { roomForWeights, type WeightRoom } from '../../plan/generation-memory';
import {
  type Answer,
  type CandidateAnswers,
  type Generation,
  MOST_NEW_TOKENS,
  type PromptChoice,
  USUAL_NEW_TOKENS,
} from '../../protocol/answers';
import type { EngineSettings } from '../../protocol/engine';
import { badInput } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { itemAt } from '../../protocol/lists';
import { formatBytes } from '../../protocol/wording';
import { digestOf } from '../cache/digest';
import { keyOf, remember } from '../cache/store';
import type { Meter } from '../progress';
import { type Candidate, identify } from './candidates';
import { networkOf, type RunningFormats, withRunningFormats } from './substitution';

/** Enough of a prompt for the first token of an answer to be spelled as it is in its place. */
const CONTEXT_TOKENS = 4;

/** However few its tokens, a step takes about as long as this many would, since it waits for the weights. */
const LEAST_TOKENS_A_STEP = 24;

interface Setup {
  prompts: Prompts;
  newTokens: number;
  stops: ReadonlySet<number>;
  room: WeightRoom;
}

export class Answering {
  private constructor(
    private readonly reference: Runnable,
    private readonly setup: Setup,
  ) {}

  static async prepare(
    reference: Runnable,
    choice: PromptChoice,
    settings: EngineSettings,
  ): Promise<Answering> {
    const { newTokens = USUAL_NEW_TOKENS } = choice;
    if (!Number.isInteger(newTokens) || newTokens < 1 || newTokens > MOST_NEW_TOKENS)
      throw badInput(
        `An answer cannot have ${newTokens} tokens. Give a whole number from 1 to ${MOST_NEW_TOKENS}.`,
      );
    const prompts = await loadPrompts(reference, choice);
    requirePositions(reference, prompts.sequences, newTokens);
    const stops = await stopTokensOf(reference.model, prompts.tokenizer);
    const room = roomForWeights(reference, prompts.sequences, newTokens, settings);
    return new Answering(reference, { prompts, newTokens, stops, room });
  }

  get problems(): Problem[] {
    const { prompts, newTokens } = this.setup;
    const { maxPositions } = this.reference.architecture;
    const longest = (max(prompts.sequences, ({ length }) => length) ?? 0) + newTokens - 1;
    const message = `A prompt and its answer may come to ${longest} tokens, and ${this.reference.name} was made for ${maxPositions}.`;
    return longest > maxPositions
      ? [...prompts.problems, { severity: 'warning', message }]
      : prompts.problems;
  }

  /** Of the reference and this many candidates. */
  cost(candidates: number): number {
    const { prompts, newTokens } = this.setup;
    return (
      (1 + candidates) *
      this.slowdown *
      generationCost(this.reference.architecture, prompts.sequences, newTokens)
    );
  }

  /** Refuses a candidate that cannot be compared. Every model gets the reference's tokens. */
  async vet(candidate: Candidate, formats: RunningFormats): Promise<void> {
    const network = this.networkOf(candidate, formats);
    const { texts, tokenizer } = this.setup.prompts;
    const own = candidate.model && (await tokenizerOf(candidate.model));
    if (!own?.exists || !tokenizer.exists) return;
    if (texts.some((text) => own.encode(text).join() !== tokenizer.encode(text).join()))
      throw badInput(
        `${network.name} and ${this.reference.name} split the prompts into different tokens. Compare checkpoints of the same model.`,
      );
  }

  async runReference(meter: Meter): Promise<Generation> {
    const { prompts, newTokens } = this.setup;
    const answers = await this.answersOf(this.reference.model.name, [], meter, () =>
      Promise.resolve(this.reference),
    );
    return { newTokens, chatTemplate: prompts.chatTemplate, prompts: prompts.texts, answers };
  }

  async run(
    candidate: Candidate,
    formats: RunningFormats,
    expected: Generation,
    meter: Meter,
  ): Promise<CandidateAnswers> {
    const identity = [await identify(candidate, meter.signal), formats.activations, formats.kv];
    const own = await this.answersOf(candidate.name, identity, meter, async () => {
      // A format that is tried on the fly would be rounded anew for each token.
      const written = this.fits ? undefined : await candidate.write?.();
      return this.networkOf(written ?? candidate, formats);
    });
    const answers = own.map((answer, index) => {
      const { ids } = itemAt(expected.answers, index);
      // Both end at the same stop tokens, so neither can be a shorter start of the other.
      const partsAt = answer.ids.findIndex((id, place) => id !== ids[place]);
      return partsAt < 0 ? answer : { ...answer, partsAt };
    });
    return {
      same: answers.filter(({ partsAt }) => partsAt === undefined).length,
      agreedTokens: mean(answers, ({ partsAt, ids }) => partsAt ?? ids.length) ?? 0,
      answers,
    };
  }

  private get fits(): boolean {
    return this.setup.room.wantedBytes <= this.setup.room.spareBytes;
  }

  /** Of generation, beside a pass over as many tokens of a text. */
  private get slowdown(): number {
    return 1 + LEAST_TOKENS_A_STEP / this.setup.prompts.sequences.length;
  }

  private networkOf(candidate: Candidate, formats: RunningFormats): Runnable {
    return withRunningFormats(networkOf(this.reference, candidate), this.reference, candidate, formats);
  }

  private async answersOf(
    name: string,
    identity: unknown[],
    meter: Meter,
    open: () => Promise<Runnable>,
  ): Promise<Answer[]> {
    const { prompts, newTokens, stops, room } = this.setup;
    const { signal } = meter;
    const source = await digestOf(this.reference.model, signal);
    const key = keyOf('answers', source, plainIds(prompts), newTokens, [...stops], identity);
    const stage = { name: `Answers of ${name}`, work: this.cost(0) };
    const { notes } = await meter.stage(stage, () =>
      remember(key, async () => {
        if (!this.fits)
          meter.notify(
            `${name} takes ${formatBytes(room.wantedBytes)} as F32, and there is room for ${formatBytes(room.spareBytes)}. The rest is read again for each token.`,
          );
        const answers = await generate(await open(), prompts.sequences, {
          length: newTokens,
          stops,
          weightBytes: room.spareBytes,
          signal,
          advance: (work, doing) => meter.advance(this.slowdown * work, doing),
        });
        return plainIds({ sequences: answers });
      }),
    );
    return notes.map((ids, index) => this.spell(ids, index));
  }

  private spell(ids: number[], prompt: number): Answer {
    const { prompts, stops } = this.setup;
    const context = itemAt(prompts.sequences, prompt).slice(-CONTEXT_TOKENS);
    const pieces = prompts.tokenizer.pieces([...context, ...ids]).slice(context.length);
    const stopped = ids.some((id) => stops.has(id));
    return { text: pieces.slice(0, stopped ? -1 : undefined).join(''), ids, pieces, stopped };
  }
}
