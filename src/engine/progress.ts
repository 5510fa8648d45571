import { area, type Shape } from '../protocol/geometry';
import type { Progress } from '../protocol/jobs';
import type { Call } from '../protocol/rpc';

export type JobCall = Call<Progress>;

const REPORT_EVERY_MS = 100;
/** An estimate made sooner than this would be mostly start-up. */
const ESTIMATE_AFTER_MS = 1000;

/** Counts work in weights. Each report is also a moment at which the job can be cancelled. */
export class Meter {
  private readonly total: number;
  private readonly startedAt = performance.now();
  private reportedAt = -Infinity;
  private done = 0;

  constructor(
    work: readonly { shape: Shape }[],
    private readonly call: JobCall,
  ) {
    this.total = work.reduce((sum, { shape }) => sum + area(shape), 0);
  }

  /** Announces the next piece of work. */
  begin({ name, shape }: { name: string; shape: Shape }): void {
    this.call.signal.throwIfAborted();
    const now = performance.now();
    if (now - this.reportedAt >= REPORT_EVERY_MS) {
      const [fraction, elapsed] = [this.done / Math.max(this.total, 1), now - this.startedAt];
      const secondsLeft =
        fraction > 0 && elapsed > ESTIMATE_AFTER_MS
          ? ((elapsed / 1000) * (1 - fraction)) / fraction
          : undefined;
      this.call.update({ fraction, message: name, secondsLeft });
      this.reportedAt = now;
    }
    this.done += area(shape);
  }
}
