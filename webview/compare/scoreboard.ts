/** The candidates of a comparison, measured one after another so that each shows when it is ready. */

import type { ReactiveControllerHost } from 'lit';

import { isCancellation, report } from '../../src/protocol/errors';
import type { Problem } from '../../src/protocol/inspection';
import type { CandidateRequest, CandidateScore, Comparison, Progress } from '../../src/protocol/jobs';
import type { TextChoice } from '../../src/protocol/recipe';
import type { SweepResults } from '../../src/protocol/sweep';
import { nameCandidate } from '../../src/protocol/wording';
import { host } from '../host';
import { subjectOf } from '../parts/names';

const MOST_PANES = 4;

export interface Scored {
  candidate: CandidateRequest;
  label: string;
  /** Whether it has a pane. */
  shown: boolean;
  score?: CandidateScore;
  /** The text behind the score's KL. */
  text?: TextChoice;
  problems?: Problem[];
  failure?: string;
}

export class Scoreboard {
  entries: Scored[] = [];
  /** Given this, the models are run too. */
  text?: TextChoice;
  /** What the last run on that text said of the reference. */
  run?: Omit<Comparison, 'candidates'>;
  runFailure?: string;
  running?: { entry: Scored; progress?: Progress; controller: AbortController };

  constructor(
    private readonly page: ReactiveControllerHost,
    private readonly reference: string,
  ) {}

  get waiting(): Scored | undefined {
    const sound = this.entries.filter(({ failure }) => !failure);
    // Weight errors are quick, so they all come first.
    return sound.find(({ score }) => !score) ?? sound.find(({ text }) => this.text && text !== this.text);
  }

  /** Those that have been run on the current text. */
  get evaluated(): Scored[] {
    return this.entries.filter(({ text }) => text && text === this.text);
  }

  /** Under the entry's label, and with no KL of an earlier text. */
  scoreOf({ label, score, text }: Scored): CandidateScore | undefined {
    if (!score || (text && text === this.text)) return score && { ...score, name: label };
    const { bitsPerWeight, relativeError, bytes, tensors, pictures } = score;
    return { name: label, bitsPerWeight, relativeError, bytes, tensors, pictures };
  }

  get scores(): CandidateScore[] {
    return this.entries.flatMap((entry) => this.scoreOf(entry) ?? []);
  }

  add(candidate: CandidateRequest, shown = true): void {
    if (this.entries.some((entry) => JSON.stringify(entry.candidate) === JSON.stringify(candidate))) return;
    const entry = { candidate, label: nameCandidate(candidate), shown: false };
    this.entries.push(entry);
    this.show(entry, shown);
  }

  /** What a sweep has measured. Only a plain format can be drawn without running anything. */
  adopt({ text, reference, tokens, points }: SweepResults): void {
    [this.text, this.run] = [text, reference && { reference, tokens, problems: [] }];
    for (const { name, recipe, score, failure = 'The sweep has not measured this yet.' } of points) {
      const entry = {
        candidate: recipe,
        label: name,
        shown: false,
        ...(score ? { score, text } : { failure }),
      };
      this.entries.push(entry);
      if (subjectOf(this.reference, recipe) && this.entries.filter(({ shown }) => shown).length < 3)
        this.show(entry, true);
    }
  }

  /** With all panes taken, the last one gives way. */
  show(entry: Scored, shown: boolean): void {
    const taken = this.entries.filter((other) => other.shown);
    const displaced = shown && taken.length === MOST_PANES ? taken.at(-1) : undefined;
    if (displaced) displaced.shown = false;
    entry.shown = shown;
    this.page.requestUpdate();
  }

  remove(entry: Scored): void {
    this.entries = this.entries.filter((other) => other !== entry);
    if (this.running?.entry === entry) this.running.controller.abort();
    this.page.requestUpdate();
  }

  measureOn(text: TextChoice): void {
    [this.text, this.run, this.runFailure] = [text, undefined, undefined];
    void this.measure();
  }

  async measure(): Promise<void> {
    for (let entry = this.waiting; entry && !this.running; entry = this.waiting) {
      const running: Scoreboard['running'] = (this.running = { entry, controller: new AbortController() });
      const update = (progress?: Progress): void => {
        running.progress = progress;
        this.page.requestUpdate();
      };
      update();
      const text = entry.score && this.text;
      try {
        const request = { reference: this.reference, candidates: [entry.candidate], text, byToken: true };
        const { candidates, ...run } = await host.call('compare', request, {
          signal: running.controller.signal,
          update,
        });
        Object.assign(entry, { score: candidates[0], text, problems: run.problems });
        if (text) this.run = run;
      } catch (error) {
        if (!isCancellation(error)) this.fail(entry, report(error).message, text);
        else if (this.entries.includes(entry)) return;
      } finally {
        this.running = undefined;
        update();
      }
    }
  }

  /** A model or a text that cannot be run still leaves the weight errors standing. */
  private fail(entry: Scored, message: string, text?: TextChoice): void {
    if (!text || this.run) entry.failure = message;
    else [this.text, this.runFailure] = [undefined, message];
  }
}
