/** A Ray cluster, through the HTTP API of its dashboard. */

import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';

import { badInput, Failure, report } from '../../protocol/errors';

export const POLL_MS = 500;
export const ANSWER_MS = 30_000;
const RECONNECTS = 5;
/** The most that Ray lists. */
const MOST_NODES = 10_000;

export interface Job {
  status: 'PENDING' | 'RUNNING' | 'SUCCEEDED' | 'FAILED' | 'STOPPED';
  message?: string;
  error_type?: string;
}

/** What a node has, or what a job reserves. */
export interface Resources {
  cpus: number;
  gpus: number;
  memoryBytes: number;
}

interface NodeList {
  data?: { result?: { result?: { state: string; resources_total: Partial<Record<string, number>> }[] } };
}

/** Not by `fetch`, whose headers are a browser's, and Ray takes no job from a browser. */
async function send(
  url: URL,
  signal: AbortSignal,
  body?: object,
): Promise<{ status: number; content: string }> {
  const token = process.env.RAY_AUTH_TOKEN;
  const headers = { 'content-type': 'application/json', ...(token && { authorization: `Bearer ${token}` }) };
  const request = (url.protocol === 'https:' ? https : http).request(url, {
    method: body ? 'POST' : 'GET',
    headers,
    signal,
  });
  const [response] = (await once(request.end(body && JSON.stringify(body)), 'response')) as [
    http.IncomingMessage,
  ];
  return { status: response.statusCode ?? 0, content: await text(response) };
}

export class Cluster {
  constructor(private readonly url: string) {}

  /** Nothing, if there is no such thing. With a body, it is a POST, which is never sent twice. */
  async ask<Answer>(route: string, signal: AbortSignal, body?: object): Promise<Answer | undefined> {
    for (let tries = 1; ; tries++) {
      try {
        const url = new URL(`${this.url.replace(/\/+$/, '')}/api/${route}`);
        const { status, content } = await send(
          url,
          AbortSignal.any([signal, AbortSignal.timeout(ANSWER_MS)]),
          body,
        );
        if (status === 404) return undefined;
        if (status === 401 || status === 403)
          throw badInput(
            `Ray at ${this.url} refuses the request. Set RAY_AUTH_TOKEN to the cluster's token.`,
          );
        if (status !== 200) throw new Error(`${status}: ${content.trim().split('\n').at(-1)?.slice(0, 300)}`);
        return JSON.parse(content) as Answer;
      } catch (error) {
        signal.throwIfAborted();
        if (error instanceof Failure) throw error;
        if (body ?? tries === RECONNECTS)
          throw badInput(
            `Ray at ${this.url} cannot be used (${report(error).message}). Check the address of its dashboard, and run the sweep again: jobs that are running are taken up.`,
          );
        await setTimeout(POLL_MS * tries, undefined, { signal });
      }
    }
  }

  async statusOf(id: string, signal: AbortSignal): Promise<Job | undefined> {
    return this.ask(`jobs/${id}`, signal);
  }

  /** Those that are alive. There are none if the dashboard does not tell, as behind a proxy for the Jobs API alone. */
  async nodes(signal: AbortSignal): Promise<Resources[]> {
    const answer = await this.ask<NodeList>(`v0/nodes?limit=${MOST_NODES}`, signal).catch(() =>
      signal.throwIfAborted(),
    );
    return (answer?.data?.result?.result ?? [])
      .filter(({ state }) => state === 'ALIVE')
      .map(({ resources_total: { CPU = 0, GPU = 0, memory = 0 } }) => ({
        cpus: CPU,
        gpus: GPU,
        memoryBytes: memory,
      }));
  }
}
