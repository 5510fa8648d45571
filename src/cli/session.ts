/** One run of the command line: its engine, its progress bar and its output. */

import { Engine } from '../engine/client';
import type { EngineApi, Jobs } from '../protocol/engine';
import type { Problem } from '../protocol/inspection';
import { describeProgress, type Progress } from '../protocol/jobs';
import { type CommonOptions, toSettings } from './options';
import { problemLines } from './reports';
import { printable } from './table';

const BAR_WIDTH = 24;
/** A log file gets a line now and then, not a bar. */
const LOG_EVERY_MS = 5000;

export class Session implements Disposable {
  readonly engine: Engine;
  private loggedAt = Date.now();

  constructor(
    engineScript: string,
    private readonly options: CommonOptions,
  ) {
    this.engine = new Engine(engineScript, toSettings(options));
  }

  /** Ctrl+C cancels the job and waits until it has cleaned up. */
  async run<Name extends keyof Jobs>(
    name: Name,
    input: EngineApi[Name]['input'],
  ): Promise<EngineApi[Name]['output']> {
    const interrupt = new AbortController();
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => interrupt.abort());
    try {
      return await this.engine.run(name, input, {
        signal: interrupt.signal,
        update: (progress) => this.show(progress),
      });
    } finally {
      if (process.stderr.isTTY) process.stderr.write('\r\x1b[K');
    }
  }

  print<Result extends object>(
    result: Result & { problems?: Problem[] },
    lines: (result: Result) => string[],
  ): void {
    console.log(
      this.options.json ? JSON.stringify(result, null, 2) : lines(result).map(printable).join('\n'),
    );
    for (const line of problemLines(result.problems ?? [])) console.error(printable(line));
  }

  [Symbol.dispose](): void {
    this.engine[Symbol.dispose]();
  }

  private show(progress: Progress): void {
    const text = `${describeProgress(progress)}  ${printable(progress.message)}`;
    if (process.stderr.isTTY) {
      const bar = '█'.repeat(Math.round(progress.fraction * BAR_WIDTH)).padEnd(BAR_WIDTH, '░');
      process.stderr.write(`\r${`${bar} ${text}`.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`);
    } else if (Date.now() - this.loggedAt >= LOG_EVERY_MS) {
      console.error(text);
      this.loggedAt = Date.now();
    }
  }
}
