/** The candidates of a comparison, measured one after another so that each shows when it is ready. */

import type { ReactiveControllerHost } from 'lit';

import { isCancellation, report } from '../../src/protocol/errors';
import type { Candidate, CandidateScore, Progress } from '../../src/protocol/jobs';
import { host } from '../host';

export const MOST_PANES = 4;

export interface Entry {
  candidate: Candidate;
  label: string;
  /** Whether it has a pane. */
  shown: boolean;
  score?: CandidateScore;
  failure?: string;
}

export class Scoreboard {
  entries: Entry[] = [];
  running?: { entry: Entry; progress?: Progress; controller: AbortController };

  constructor(
    private readonly page: ReactiveControllerHost,
    private readonly reference: string,
  ) {}

  get waiting(): Entry | undefined {
    return this.entries.find(({ score, failure }) => !score && !failure);
  }

  add(candidate: Candidate, shown = true): void {
    if (this.entries.some((entry) => JSON.stringify(entry.candidate) === JSON.stringify(candidate))) return;
    const label =
      'format' in candidate
        ? candidate.format
        : (candidate.path.split(/[/\\]/).findLast((part) => !/^model[.-]/.test(part)) ?? candidate.path);
    const entry = { candidate, label, shown: false };
    this.entries.push(entry);
    this.show(entry, shown);
  }

  /** With all panes taken, the last one gives way. */
  show(entry: Entry, shown: boolean): void {
    const taken = this.entries.filter((other) => other.shown);
    const displaced = shown && taken.length === MOST_PANES ? taken.at(-1) : undefined;
    if (displaced) displaced.shown = false;
    entry.shown = shown;
    this.page.requestUpdate();
  }

  remove(entry: Entry): void {
    this.entries = this.entries.filter((other) => other !== entry);
    if (this.running?.entry === entry) this.running.controller.abort();
    this.page.requestUpdate();
  }

  async measure(): Promise<void> {
    for (let entry = this.waiting; entry && !this.running; entry = this.waiting) {
      const running: Scoreboard['running'] = (this.running = { entry, controller: new AbortController() });
      const update = (progress?: Progress): void => {
        running.progress = progress;
        this.page.requestUpdate();
      };
      update();
      try {
        const request = { reference: this.reference, candidates: [entry.candidate] };
        [entry.score] = (
          await host.call('compare', request, { signal: running.controller.signal, update })
        ).candidates;
      } catch (error) {
        if (!isCancellation(error)) entry.failure = report(error).message;
        else if (this.entries.includes(entry)) return;
      } finally {
        this.running = undefined;
        update();
      }
    }
  }
}
