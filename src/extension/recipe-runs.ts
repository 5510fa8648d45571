/** Runs of the Quantize page. One may take hours, so it belongs to its recipe file and outlives the page. */

import { statSync } from 'node:fs';
import path from 'node:path';

import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import type { RecipeOnModel } from '../protocol/allocation';
import { quote } from '../protocol/command-line';
import { isCancellation, report } from '../protocol/errors';
import type { Progress, QuantizeRequest } from '../protocol/jobs';
import type { Outcome, RunOptions, RunState, RunStep } from '../protocol/page';
import type { Call } from '../protocol/rpc';
import { formatBytes } from '../protocol/wording';
import { SHELL } from './exports';
import { workspaceHome } from './models';
import { inert } from './notices';

/** An outcome as the workspace keeps it, with the stamp that its result had. */
interface Kept {
  outcome: Outcome;
  stamp?: number;
}

/** A folder's record is written anew with it, while its card may come later. */
function stampOf(out: string): number | undefined {
  const stats = statSync(out, { throwIfNoEntry: false });
  return stats?.isDirectory() ? stampOf(path.join(out, 'quantlens-record.json')) : stats?.mtimeMs;
}

/** The editor's terminal opens in the workspace, so a result inside it needs no longer a path. */
function fromWorkspace(outcome: Outcome): Outcome {
  const relative = path.relative(workspaceHome(), outcome.out);
  if (relative.startsWith('..') || path.isAbsolute(relative)) return outcome;
  const short = quote(`.${path.sep}${relative}`, SHELL);
  return { ...outcome, commandLine: outcome.commandLine.replace(quote(outcome.out, SHELL), () => short) };
}

export class RecipeRun {
  private readonly followers = new Set<(state: RunState) => void>();
  private state: Omit<RunState, 'outcome'> = {};
  private controller = new AbortController();
  private scoring: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly engine: Engine,
    private readonly memento: vscode.Memento,
    private readonly key: string,
  ) {}

  /** Of the last run, for as long as its result is the one that it wrote. */
  get outcome(): Outcome | undefined {
    const kept = this.memento.get<Kept>(this.key);
    return kept && stampOf(kept.outcome.out) === kept.stamp ? fromWorkspace(kept.outcome) : undefined;
  }

  follow(follower: (state: RunState) => void): vscode.Disposable {
    this.followers.add(follower);
    follower({ ...this.state, outcome: this.outcome });
    return new vscode.Disposable(() => this.followers.delete(follower));
  }

  /** For the page's curve. A run that starts meanwhile waits for it, and does not do the same work beside it. */
  score(request: RecipeOnModel, call: Call<Progress>): Promise<object> {
    const scoring = this.engine.run('score', { ...request, downloads: true }, call);
    this.scoring = scoring.catch(() => undefined);
    return scoring;
  }

  start({ out, force, ...recipe }: QuantizeRequest, { scores, measures }: RunOptions): void {
    const steps: RunStep[] = ['score', 'quantize', 'card'];
    const isTaken = { score: scores, quantize: true, card: measures };
    this.attempt(
      steps.filter((step) => isTaken[step]),
      async () => {
        await this.keep(undefined);
        const scoring = this.step(scores ? 'score' : 'quantize');
        await Promise.race([
          this.scoring,
          new Promise((stop) => scoring.signal.addEventListener('abort', stop)),
        ]);
        if (scores) await this.engine.run('score', { ...recipe, downloads: true }, scoring);
        const request = { ...recipe, out, force, downloads: true };
        const result = await this.engine.run('quantize', request, this.step('quantize'));
        const commandLine = result.command.map((word) => quote(word, SHELL)).join(' ');
        await this.keep({ out: result.out, bytes: result.bytes, commandLine, problems: result.problems });
        if (measures) await this.writeCard();
      },
    );
  }

  measure(): void {
    this.attempt(['card'], () => this.writeCard());
  }

  stop(): void {
    this.controller.abort();
  }

  private async writeCard(): Promise<void> {
    const { outcome } = this;
    if (!outcome) return;
    await this.keep({
      ...outcome,
      card: await this.engine.run('card', { path: outcome.out }, this.step('card')),
    });
  }

  private attempt(steps: RunStep[], work: () => Promise<void>): void {
    if (this.state.step) return;
    this.controller = new AbortController();
    this.state = { step: steps[0], steps };
    work().then(
      () => this.finish(),
      (error: unknown) => (isCancellation(error) ? this.publish({}) : this.finish(report(error).message)),
    );
  }

  /** With no page to tell, it is a notification. */
  private finish(fault?: string): void {
    this.publish({ fault });
    const { outcome } = this;
    if (this.followers.size > 0) return;
    if (fault) void vscode.window.showErrorMessage(inert(fault));
    else if (outcome)
      void vscode.window.showInformationMessage(
        inert(`Quantized: ${path.basename(outcome.out)}, ${formatBytes(outcome.bytes)}.`),
      );
  }

  private step(step: RunStep): Call<Progress> {
    const { signal } = this.controller;
    signal.throwIfAborted();
    const { steps } = this.state;
    this.publish({ step, steps });
    // A curve comes with only some of the reports.
    const update = ({ curve = this.state.progress?.curve, ...progress }: Progress): void =>
      this.publish({ step, steps, progress: { ...progress, curve } });
    return { signal, update };
  }

  private publish(state: Omit<RunState, 'outcome'>): void {
    this.state = state;
    const whole = { ...state, outcome: this.outcome };
    for (const follower of this.followers) follower(whole);
  }

  private async keep(outcome?: Outcome): Promise<void> {
    const kept: Kept | undefined = outcome && { outcome, stamp: stampOf(outcome.out) };
    await this.memento.update(this.key, kept);
  }
}

export class RecipeRuns {
  private readonly runs = new Map<string, RecipeRun>();

  constructor(
    private readonly engine: Engine,
    private readonly memento: vscode.Memento,
  ) {}

  of(recipe: string): RecipeRun {
    const run = this.runs.get(recipe) ?? new RecipeRun(this.engine, this.memento, `outcome ${recipe}`);
    this.runs.set(recipe, run);
    return run;
  }
}
