/** The side bar's list of running and finished jobs. */

import * as vscode from 'vscode';

import { type Action, commandLine, commandsFor } from '../protocol/command-line';
import { isCancellation, report } from '../protocol/errors';
import { describeJob, type Progress, type QuantizeResult } from '../protocol/jobs';
import type { Call } from '../protocol/rpc';
import { formatDuration, nameCandidate } from '../protocol/wording';
import { SHELL } from './exports';
import { log, logFailure } from './log';
import { inert } from './notices';

const MOST_FINISHED = 50;
const REFRESH_EVERY_MS = 500;

const VERBS: Partial<Record<Action['name'], string>> = {
  check: 'Check',
  survey: 'Read',
  quantize: 'Quantize',
  saliency: 'Saliency of',
  blame: 'Blame in',
  usage: 'Expert usage of',
  imatrix: 'Importance matrix of',
  score: 'Score',
  card: 'Measure',
  download: 'Download',
  metadata: 'Edit metadata of',
  compare: 'Error of',
};

const ICONS = { running: 'loading~spin', done: 'pass', cancelled: 'circle-slash', failed: 'error' };

export interface ListedJob {
  id: string;
  action: Action;
  title: string;
  state: keyof typeof ICONS;
  status: string;
  controller: AbortController;
  /** The checkpoint that it made. */
  result?: string;
}

function titleOf({ name, input }: Action): string {
  const subjects = 'candidates' in input ? input.candidates : 'path' in input ? [{ path: input.path }] : [];
  const run = name === 'compare' ? ((input.generate && 'Answers of') ?? (input.text && 'KL of')) : undefined;
  const verb = run ?? VERBS[name] ?? 'Export';
  return `${verb} ${subjects.map(nameCandidate).join(', ')}`.trim();
}

export class JobList implements vscode.TreeDataProvider<ListedJob> {
  private readonly changed = new vscode.EventEmitter<void>();
  readonly onDidChangeTreeData = this.changed.event;
  /** Newest first. */
  private jobs: ListedJob[] = [];
  private started = 0;
  private refreshedAt = 0;

  async track<Update extends Progress, Result>(
    action: Action,
    { signal, update }: Partial<Call<Update>>,
    work: (call: Call<Update>) => Promise<Result>,
  ): Promise<Result> {
    const [controller, title, startedAt] = [new AbortController(), titleOf(action), Date.now()];
    const job: ListedJob = {
      id: String(++this.started),
      action,
      title,
      state: 'running',
      status: '',
      controller,
    };
    this.show([job, ...this.jobs]);
    log.info(`Started: ${commandLine(action, SHELL) || title}`);
    try {
      const output = await work({
        signal: AbortSignal.any([controller.signal, ...(signal ? [signal] : [])]),
        update: (progress) => {
          update?.(progress);
          job.status = describeJob(progress);
          if (progress.notice) log.info(`${title}: ${progress.notice}`);
          if (Date.now() - this.refreshedAt >= REFRESH_EVERY_MS) this.show(this.jobs);
        },
      });
      [job.state, job.status] = ['done', `done in ${formatDuration((Date.now() - startedAt) / 1000)}`];
      if (action.name === 'quantize') job.result = (output as QuantizeResult).out;
      return output;
    } catch (error) {
      [job.state, job.status] = isCancellation(error)
        ? ['cancelled', 'cancelled']
        : ['failed', report(error).message];
      logFailure(title, error);
      throw error;
    } finally {
      if (job.state !== 'failed') log.info(`${title}: ${job.status}`);
      // Every inspector reads its model, which is not worth remembering.
      this.show(this.jobs.filter((own) => own !== job || action.name !== 'survey' || job.state === 'failed'));
    }
  }

  clearFinished(): void {
    this.show(this.jobs.filter(({ state }) => state === 'running'));
  }

  getChildren(): ListedJob[] {
    return this.jobs;
  }

  getTreeItem({ id, action, title, state, status, result }: ListedJob): vscode.TreeItem {
    return {
      id,
      label: inert(title),
      description: inert(status),
      tooltip: [title, status, commandLine(action, SHELL)].filter(Boolean).join('\n'),
      iconPath: new vscode.ThemeIcon(ICONS[state]),
      contextValue: `${state}${commandsFor(action).length > 0 ? ' command' : ''}`,
      command: result
        ? { title: 'Inspect', command: 'quantlens.inspect', arguments: [vscode.Uri.file(result)] }
        : state === 'failed'
          ? { title: 'Show Log', command: 'quantlens.showLog' }
          : undefined,
    };
  }

  private show(jobs: ListedJob[]): void {
    const [running, finished] = [
      jobs.filter(({ state }) => state === 'running'),
      jobs.filter(({ state }) => state !== 'running'),
    ];
    [this.jobs, this.refreshedAt] = [[...running, ...finished.slice(0, MOST_FINISHED)], Date.now()];
    this.changed.fire();
  }
}
