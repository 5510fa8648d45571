/** A long call that a page can start, follow and cancel. */

import { html, nothing, type ReactiveControllerHost, type TemplateResult } from 'lit';

import { isCancellation } from '../../src/protocol/errors';
import type { Progress } from '../../src/protocol/jobs';
import type { Call } from '../../src/protocol/rpc';
import { failed, progressLine } from './states';

export class Job<Result, Update extends Progress = Progress> {
  result?: Result;
  error?: unknown;
  progress?: Progress;
  private controller?: AbortController;

  constructor(
    private readonly page: ReactiveControllerHost,
    private readonly work: (call: Call<Update>) => Promise<Result>,
    private readonly onUpdate: (update: Update) => void = () => undefined,
  ) {}

  get isRunning(): boolean {
    return !!this.controller;
  }

  /** Stops it, and forgets what it gave. */
  reset(): void {
    this.controller?.abort();
    this.controller = this.result = this.error = this.progress = undefined;
    this.page.requestUpdate();
  }

  /** Unless it has run, or is running. */
  ensure(): void {
    if (!this.isRunning && this.result === undefined) this.start();
  }

  start(): void {
    this.reset();
    const controller = (this.controller = new AbortController());
    const apply = (change: () => void): void => {
      if (this.controller === controller) change();
      this.page.requestUpdate();
    };
    const update = (progress: Update): void => apply(() => this.onUpdate((this.progress = progress)));
    this.work({ signal: controller.signal, update }).then(
      (result) => apply(() => ([this.result, this.controller] = [result, undefined])),
      (error: unknown) =>
        apply(() => ([this.error, this.controller] = [isCancellation(error) ? undefined : error, undefined])),
    );
  }

  /** Until there is a result: progress with Cancel, the failure, or a button that starts it. */
  status(doing: string, action: string): TemplateResult | typeof nothing {
    if (this.controller) return progressLine(doing, this.progress, () => this.controller?.abort());
    if (this.error) return failed(this.error, () => this.start());
    return this.result === undefined
      ? html`<vscode-button @click=${() => this.start()}>${action}</vscode-button>`
      : nothing;
  }
}
