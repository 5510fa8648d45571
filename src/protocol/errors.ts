/** `input`: a file or the machine is at fault. `usage`: the call is. `internal`: we are. */
export type FailureKind = 'input' | 'usage' | 'cancelled' | 'internal';

/** An error as it crosses from one process to another. */
export interface FailureReport {
  kind: FailureKind;
  message: string;
  stack?: string;
}

/** An error whose message is written for the user: it names the cause and the way out. */
export class Failure extends Error {
  constructor(
    readonly kind: FailureKind,
    message: string,
  ) {
    super(message);
  }

  static from({ kind, message, stack }: FailureReport): Failure {
    return Object.assign(new Failure(kind, message), { stack });
  }
}

export const badInput = (message: string): Failure => new Failure('input', message);
export const badUsage = (message: string): Failure => new Failure('usage', message);
export const cancelled = (): Failure => new Failure('cancelled', 'Cancelled.');

export function isCancellation(error: unknown): boolean {
  return report(error).kind === 'cancelled';
}

/** For a `catch` that can do without what Quantlens refuses. Its own faults and a cancellation go on up. */
export function unlessRefused(error: unknown): undefined {
  if (!(error instanceof Failure) || error.kind === 'cancelled') throw error;
}

export function report(error: unknown): FailureReport {
  if (error instanceof Failure) return { kind: error.kind, message: error.message, stack: error.stack };
  if (!(error instanceof Error)) return { kind: 'internal', message: String(error) };
  if (error.name === 'AbortError') return report(cancelled());
  return { kind: 'internal', message: error.message, stack: error.stack };
}
