/** The candidates of a comparison, measured one after another so that each shows when it is ready. */

import type { ReactiveControllerHost } from 'lit';

import type { CandidateAnswers, Generation, PromptChoice } from '../../src/protocol/answers';
import { isCancellation, report } from '../../src/protocol/errors';
import type { Problem } from '../../src/protocol/inspection';
import type { CandidateRequest, CandidateScore, Comparison, Progress } from '../../src/protocol/jobs';
import { itemAt } from '../../src/protocol/lists';
import type { TextChoice } from '../../src/protocol/recipe';
import type { Call } from '../../src/protocol/rpc';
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
  /** To the current prompts. */
  answered?: { generation?: CandidateAnswers; failure?: string };
}

type Task = 'scores' | 'answers';

interface Running {
  entry: Scored;
  task: Task;
  progress?: Progress;
  controller: AbortController;
  /** Set if it was stopped for being of no more use, and not by the user. */
  isDropped?: boolean;
}

export class Scoreboard {
  entries: Scored[] = [];
  /** Given this, the models are run too. */
  text?: TextChoice;
  /** What the last run on that text said of the reference. */
  run?: Omit<Comparison, 'candidates'>;
  runFailure?: string;
  /** The prompts that were last run, and what came of that for the reference. */
  prompts?: PromptChoice;
  generation?: Generation;
  answerProblems: Problem[] = [];
  answerFailure?: string;
  running?: Running;
  private readonly wanted: Record<Task, boolean> = { scores: false, answers: false };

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
  scoreOf({ label, score, text, answered }: Scored): CandidateScore | undefined {
    const generation = answered?.generation;
    if (!score || (text && text === this.text)) return score && { ...score, name: label, generation };
    const { bitsPerWeight, relativeError, bytes, tensors, pictures } = score;
    return { name: label, bitsPerWeight, relativeError, bytes, tensors, pictures, generation };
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
    if (this.wanted.answers) void this.work();
  }

  remove(entry: Scored): void {
    this.entries = this.entries.filter((other) => other !== entry);
    if (this.running?.entry === entry) this.drop();
    this.page.requestUpdate();
  }

  measureOn(text: TextChoice): void {
    [this.text, this.run, this.runFailure] = [text, undefined, undefined];
    this.measure();
  }

  measure(): void {
    this.wanted.scores = true;
    this.page.requestUpdate();
    void this.work();
  }

  generate(prompts: PromptChoice): void {
    this.prompts = prompts;
    this.generation = undefined;
    this.answerProblems = [];
    for (const entry of this.entries) entry.answered = undefined;
    const hasTicked = this.unanswered !== undefined;
    this.answerFailure = hasTicked ? undefined : 'Tick a candidate above to compare its answers.';
    this.wanted.answers = hasTicked;
    if (this.running?.task === 'answers') this.drop();
    this.page.requestUpdate();
    void this.work();
  }

  /** Whether some of it is under way, or will be without being asked for again. */
  isPending(task: Task): boolean {
    return this.wanted[task] && (task === 'answers' ? this.unanswered : this.waiting) !== undefined;
  }

  private get unanswered(): Scored | undefined {
    return this.entries.find(({ shown, failure, answered }) => shown && !failure && !answered);
  }

  /** Stops the running task, and goes on with the rest. */
  private drop(): void {
    if (!this.running) return;
    this.running.isDropped = true;
    this.running.controller.abort();
  }

  /** Answers were asked for last, and by hand, so they come first. */
  private next(): Pick<Running, 'entry' | 'task'> | undefined {
    const { unanswered, waiting, wanted } = this;
    if (wanted.answers && unanswered) return { entry: unanswered, task: 'answers' };
    return wanted.scores && waiting ? { entry: waiting, task: 'scores' } : undefined;
  }

  /** One job at a time, since each takes the memory that is free. */
  private async work(): Promise<void> {
    if (this.running) return;
    for (let next = this.next(); next; next = this.next()) {
      const running: Running = (this.running = { ...next, controller: new AbortController() });
      const update = (progress?: Progress): void => {
        running.progress = progress;
        this.page.requestUpdate();
      };
      update();
      const call = { signal: running.controller.signal, update };
      try {
        await (next.task === 'answers' ? this.answer(next.entry, call) : this.score(next.entry, call));
      } catch (error) {
        if (!isCancellation(error)) throw error;
        // The list of jobs can cancel it too.
        running.controller.abort();
      } finally {
        // A short job may end before it hears that it was cancelled.
        if (call.signal.aborted && !running.isDropped) this.wanted[next.task] = false;
        this.running = undefined;
        update();
      }
    }
    this.wanted.scores = false;
  }

  private async score(entry: Scored, call: Call<Progress>): Promise<void> {
    const text = entry.score && this.text;
    try {
      const request = { reference: this.reference, candidates: [entry.candidate], text, byToken: true };
      const { candidates, ...run } = await host.call('compare', request, call);
      Object.assign(entry, { score: candidates[0], text, problems: run.problems });
      if (text) this.run = run;
    } catch (error) {
      if (isCancellation(error)) throw error;
      this.fail(entry, report(error).message, text);
    }
  }

  private async answer(entry: Scored, call: Call<Progress>): Promise<void> {
    const { prompts } = this;
    try {
      const request = {
        reference: this.reference,
        candidates: [entry.candidate],
        generate: prompts,
        byToken: true,
      };
      const { candidates, generation, problems } = await host.call('compare', request, call);
      if (prompts !== this.prompts) return;
      const { generation: own, ...score } = itemAt(candidates, 0);
      entry.score ??= score;
      entry.answered = { generation: own };
      this.generation = generation;
      this.answerProblems = problems.filter(
        ({ message }) => !entry.problems?.some((known) => known.message === message),
      );
    } catch (error) {
      if (isCancellation(error)) throw error;
      if (prompts !== this.prompts) return;
      // Until some model has answered, the fault is likely the prompts'.
      if (this.generation) entry.answered = { failure: report(error).message };
      else {
        this.answerFailure = report(error).message;
        this.wanted.answers = false;
      }
    }
  }

  /** A model or a text that cannot be run still leaves the weight errors standing. */
  private fail(entry: Scored, message: string, text?: TextChoice): void {
    if (!text || this.run) entry.failure = message;
    else [this.text, this.runFailure] = [undefined, message];
  }
}
