/** One run of the command line: its engine, its progress bar and its output. */

import { Engine } from '../engine/client';
import type { EngineApi, Jobs } from '../protocol/engine';
import { hasErrors, type Problem } from '../protocol/inspection';
import { describeJob, type Progress } from '../protocol/jobs';
import { type CommonOptions, toSettings } from './options';
import { problemLines } from './reports';
import { printable } from './table';

const BAR_WIDTH = 24;
/** Enough for the time left, the layer and the memory. */
const STATUS_WIDTH = 67;
/** A log file gets a line now and then, not a bar. */
const LOG_EVERY_MS = 5000;
/** And in a job of hours, only one for each layer or each minute. */
const LOG_SAME_PLACE_MS = 60_000;

export function failOnErrors({ problems }: { problems: Problem[] }): void {
  if (hasErrors(problems)) process.exitCode = 1;
}

export class Session implements Disposable {
  readonly engine: Engine;
  private loggedAt = Date.now();
  private loggedPlace?: string;

  constructor(
    engineScript: string,
    private readonly options: CommonOptions,
  ) {
    this.engine = new Engine(engineScript, {
      ...toSettings(options),
      callerBytes: process.memoryUsage.rss(),
    });
  }

  /** Ctrl+C cancels the job and waits until it has cleaned up. */
  async run<Name extends keyof Jobs>(
    name: Name,
    input: EngineApi[Name]['input'],
  ): Promise<EngineApi[Name]['output']> {
    // The job's memory budget has no room for a second engine.
    this.engine.rest();
    const interrupt = new AbortController();
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGBREAK']) process.once(signal, () => interrupt.abort());
    try {
      return await this.engine.run(name, input, {
        signal: interrupt.signal,
        update: (progress) => this.show(progress),
      });
    } finally {
      clearBar();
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
    if (progress.notice) {
      clearBar();
      console.error(printable(progress.notice));
    }
    if (process.stderr.isTTY) drawBar(progress);
    else this.log(progress);
  }

  private log(progress: Progress): void {
    const place = progress.layer && `${progress.stage} ${progress.layer.number}`;
    const wait = place && place === this.loggedPlace ? LOG_SAME_PLACE_MS : LOG_EVERY_MS;
    if (Date.now() - this.loggedAt < wait) return;
    console.error(`${describeJob(progress)}  ${printable(progress.message)}`);
    this.loggedAt = Date.now();
    this.loggedPlace = place;
  }
}

/** A narrow terminal loses the tensor's name first, and then some of the bar. */
function drawBar(progress: Progress): void {
  const columns = (process.stderr.columns || 80) - 1;
  const width = Math.max(0, Math.min(BAR_WIDTH, columns - STATUS_WIDTH));
  const bar = '█'.repeat(Math.round(progress.fraction * width)).padEnd(width, '░');
  const line = `${bar} ${describeJob(progress)}  ${printable(progress.message)}`;
  process.stderr.write(`\r${line.trimStart().slice(0, columns)}\x1b[K`);
}

function clearBar(): void {
  if (process.stderr.isTTY) process.stderr.write('\r\x1b[K');
}
