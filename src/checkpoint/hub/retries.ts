/** Trying again after a failure that may pass. A view soon gives up and says why; a download waits. */

import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout } from 'node:timers/promises';

import { Failure } from '../../protocol/errors';
import { formatDuration } from '../../protocol/wording';

/** The pause before each further attempt, and the longest that a server may ask for, in seconds. */
const BRIEF = { pauses: [0, 1, 2], longestWait: 30 };
const PATIENT = { pauses: [0, 1, 2, 4, 8, 16, 30], longestWait: 3600 };

/** A failure that may pass. Its message is for when it has not. */
export class TransientFailure extends Failure {
  constructor(
    /** A sentence without its full stop. */
    readonly what: string,
    wayOut: string,
    readonly retryAfterSeconds?: number,
  ) {
    super('input', `${what}. ${wayOut}`);
  }
}

/** A job that can show that it waits, and be cancelled meanwhile. */
export interface Waiter {
  signal: AbortSignal;
  say(message: string): void;
}

/** Requests start deep inside code that reads any file, local or not, and knows of no job. */
const waiters = new AsyncLocalStorage<Waiter>();

export const patiently = <Result>(waiter: Waiter, work: () => Promise<Result>): Promise<Result> =>
  waiters.run(waiter, work);

export const isPatient = (): boolean => !!waiters.getStore();

export const cancellation = (): AbortSignal | undefined => waiters.getStore()?.signal;

export async function wait(seconds: number, message: string): Promise<void> {
  waiters.getStore()?.say(message);
  await setTimeout(1000 * seconds, undefined, { signal: cancellation() });
}

/** Failures are counted afresh whenever `progress` passes its highest value so far. */
export async function retrying<Result>(
  attempt: () => Promise<Result>,
  progress: () => number = () => 0,
): Promise<Result> {
  const { pauses, longestWait } = isPatient() ? PATIENT : BRIEF;
  let furthest = progress();
  for (let failures = 0; ; failures++) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof TransientFailure)) throw error;
      if (progress() > furthest) failures = 0;
      furthest = Math.max(furthest, progress());
      const pause = pauses[failures];
      const asked = error.retryAfterSeconds ?? 0;
      if (pause === undefined || asked > longestWait) throw error;
      const seconds = Math.max(pause, asked);
      await wait(seconds, `Trying again in ${formatDuration(seconds)}. ${error.what}`);
    }
  }
}
