import { area, type Shape } from '../protocol/geometry';
import type { Progress } from '../protocol/jobs';
import type { Curves } from '../protocol/pictures';
import type { Call } from '../protocol/rpc';

export type JobCall = Call<Progress>;

const REPORT_EVERY_MS = 100;
const SHOW_EVERY_MS = 400;
/** An estimate made sooner than this would be mostly start-up. */
const ESTIMATE_AFTER_MS = 1000;

/** Counts work in any one unit. Each report is also a moment at which the job can be cancelled. */
export class Meter<Update extends Progress = Progress> {
  readonly signal: AbortSignal;
  private readonly startedAt = performance.now();
  private reportedAt = -Infinity;
  private shownAt = -Infinity;
  private done = 0;
  private doing = '';

  constructor(
    private total: number,
    private readonly call: Call<Update>,
  ) {
    this.signal = call.signal;
  }

  /** For jobs that go through weights one by one. */
  static over(weights: readonly { shape: Shape }[], call: JobCall): Meter {
    return new Meter(
      weights.reduce((sum, { shape }) => sum + area(shape), 0),
      call,
    );
  }

  begin({ name, shape }: { name: string; shape: Shape }): void {
    this.advance(area(shape), name);
  }

  /** Announces the next piece of work. */
  readonly advance = (work: number, doing: string): void => {
    this.signal.throwIfAborted();
    this.doing = doing;
    if (performance.now() - this.reportedAt >= REPORT_EVERY_MS) this.report();
    this.done += work;
  };

  /** For work that an earlier run has done. */
  readonly skip = (work: number): void => void (this.total -= work);

  readonly show = (curve: Curves): void => {
    if (performance.now() - this.shownAt < SHOW_EVERY_MS) return;
    this.shownAt = performance.now();
    this.call.update({ ...this.progress(), curve } as Update);
  };

  /** Reports at once, with any results so far. */
  report(results?: Omit<Update, keyof Progress>): void {
    this.reportedAt = performance.now();
    this.call.update({ ...this.progress(), ...results } as Update);
  }

  private progress(): Progress {
    const [fraction, elapsed] = [
      Math.min(1, this.done / Math.max(this.total, 1)),
      performance.now() - this.startedAt,
    ];
    const secondsLeft =
      fraction > 0 && elapsed > ESTIMATE_AFTER_MS
        ? ((elapsed / 1000) * (1 - fraction)) / fraction
        : undefined;
    return { fraction, message: this.doing, secondsLeft };
  }
}
