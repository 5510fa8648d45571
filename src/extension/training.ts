/** The page that shows a loss as it falls. It opens when a job first has one. */

import type { Progress } from '../protocol/jobs';
import type { PageApi } from '../protocol/page';
import type { Call, Handlers } from '../protocol/rpc';

type TrainingHandlers = Pick<Handlers<PageApi>, 'followTraining' | 'stopTraining'>;

export class Training {
  private readonly followers = new Set<(progress: Progress) => void>();
  private readonly stop = new AbortController();
  private latest?: Progress;
  private finish: (isDone: boolean) => void = () => undefined;
  private readonly ended = new Promise<boolean>((resolve) => (this.finish = resolve));

  readonly handlers: TrainingHandlers = {
    followTraining: async (_, { update }) => {
      if (this.latest) update(this.latest);
      this.followers.add(update);
      return { isDone: await this.ended };
    },
    stopTraining: () => Promise.resolve(this.stop.abort()),
  };

  /** Runs a job, and calls `open` at its first curve. */
  async watch<Result>(
    call: Call<Progress>,
    job: (call: Call<Progress>) => Promise<Result>,
    open: () => void,
  ): Promise<Result> {
    const update = (progress: Progress): void => {
      call.update(progress);
      if (progress.curve && !this.latest) open();
      if (progress.curve) this.latest = progress;
      for (const follower of this.followers) follower(progress);
    };
    try {
      const result = await job({ signal: AbortSignal.any([call.signal, this.stop.signal]), update });
      this.finish(true);
      return result;
    } finally {
      this.finish(false);
    }
  }
}
