/** Typed calls over any message channel, with updates, errors and cancelling. */

import { cancelled, Failure, type FailureReport, report } from './errors';

export interface Operation<Input = unknown, Output = unknown, Update = never> {
  input: Input;
  output: Output;
  update: Update;
}

type Api<A> = Record<keyof A, Operation<unknown, unknown, unknown>>;

export type Request = { id: number } & ({ type: 'call'; name: string; input: unknown } | { type: 'cancel' });

export type Reply = { id: number } & (
  | { type: 'update'; update: unknown }
  | { type: 'result'; output: unknown }
  | { type: 'failure'; failure: FailureReport }
);

/** The link between a running call and whoever made it. */
export interface Call<Update = never> {
  signal: AbortSignal;
  update: (update: Update) => void;
}

export type Handlers<A extends Api<A>> = {
  [Name in keyof A]: (input: A[Name]['input'], call: Call<A[Name]['update']>) => Promise<A[Name]['output']>;
};

interface Pending {
  resolve: (output: unknown) => void;
  reject: (error: Error) => void;
  update?: (update: unknown) => void;
}

export class Caller<A extends Api<A>> {
  private readonly pending = new Map<number, Pending>();
  private nextId = 0;

  constructor(private readonly send: (request: Request) => void) {}

  /** A cancelled call settles only once the other side has stopped and cleaned up. */
  async call<Name extends keyof A & string>(
    name: Name,
    input: A[Name]['input'],
    { signal, update }: Partial<Call<A[Name]['update']>> = {},
  ): Promise<A[Name]['output']> {
    if (signal?.aborted) throw cancelled();
    const id = this.nextId++;
    const cancel = (): void => this.send({ id, type: 'cancel' });
    signal?.addEventListener('abort', cancel);
    try {
      return await new Promise((resolve, reject) => {
        this.pending.set(id, { resolve, reject, update });
        this.send({ id, type: 'call', name, input });
      });
    } finally {
      this.pending.delete(id);
      signal?.removeEventListener('abort', cancel);
    }
  }

  receive(reply: Reply): void {
    const pending = this.pending.get(reply.id);
    if (reply.type === 'update') pending?.update?.(reply.update);
    else if (reply.type === 'result') pending?.resolve(reply.output);
    else pending?.reject(Failure.from(reply.failure));
  }

  failAll(error: Error): void {
    for (const { reject } of this.pending.values()) reject(error);
  }
}

export class Responder<A extends Api<A>> {
  private readonly running = new Map<number, { controller: AbortController; done: Promise<void> }>();

  constructor(
    private readonly handlers: Handlers<A>,
    private readonly send: (reply: Reply) => void,
  ) {}

  receive(request: Request): void {
    const { id } = request;
    if (request.type === 'cancel') return this.running.get(id)?.controller.abort();
    const controller = new AbortController();
    const done = this.answer(request, controller.signal).finally(() => this.running.delete(id));
    this.running.set(id, { controller, done });
  }

  async cancelAll(): Promise<void> {
    const calls = [...this.running.values()];
    for (const { controller } of calls) controller.abort();
    await Promise.all(calls.map(({ done }) => done));
  }

  private async answer({ id, name, input }: Request & { type: 'call' }, signal: AbortSignal): Promise<void> {
    try {
      if (!Object.hasOwn(this.handlers, name)) throw new Error(`There is no operation named ${name}.`);
      const update = (update: unknown): void => this.send({ id, type: 'update', update });
      const output = await this.handlers[name as keyof A](input, { signal, update });
      this.send({ id, type: 'result', output });
    } catch (error) {
      this.send({ id, type: 'failure', failure: report(error) });
    }
  }
}
