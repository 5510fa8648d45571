/** Talking to the Hub, with the settings that its own libraries read. */

import { readFile } from 'node:fs/promises';
import os from 'node:os';
import path from 'node:path';
import { setTimeout } from 'node:timers/promises';

import { badInput, report } from '../../protocol/errors';
import { formatDuration } from '../../protocol/wording';

const ATTEMPTS = 4;
const LONGEST_WAIT_SECONDS = 30;
const ANSWER_WITHIN_MS = 30_000;

const { env } = process;
const home = (): string =>
  env.HF_HOME || path.join(env.XDG_CACHE_HOME || path.join(os.homedir(), '.cache'), 'huggingface');
const endpoint = (): string => (env.HF_ENDPOINT || 'https://huggingface.co').replace(/\/+$/, '');

export const hubCache = (): string => env.HF_HUB_CACHE || path.join(home(), 'hub');

export const repositoryCache = (repository: string): string =>
  path.join(hubCache(), `models--${repository.replace('/', '--')}`);

async function token(): Promise<string> {
  return (
    env.HF_TOKEN || (await readFile(env.HF_TOKEN_PATH || path.join(home(), 'token'), 'utf8').catch(() => ''))
  ).trim();
}

export interface HubRequest {
  route: string;
  /** For messages. */
  subject: string;
  method?: 'HEAD';
  range?: string;
  signal?: AbortSignal;
}

/** Follows redirects; `fetch` keeps the token from any other origin. */
export async function ask({ route, subject, method, range, signal }: HubRequest): Promise<Response> {
  if (/^(1|true|on|yes)$/i.test(env.HF_HUB_OFFLINE ?? ''))
    throw badInput(`${subject} is not in the Hub cache, and HF_HUB_OFFLINE is set. Unset it to go online.`);
  const bearer = await token();
  const headers = {
    ...(bearer && { authorization: `Bearer ${bearer}` }),
    ...(range && { range: `bytes=${range}` }),
    'accept-encoding': 'identity',
  };
  for (let attempt = 1; ; attempt++) {
    const response = await fetchInTime(endpoint() + route, { method, headers }, signal).catch(
      (error: unknown) => {
        signal?.throwIfAborted();
        throw badInput(
          `Cannot reach ${endpoint()} for ${subject}: ${report((error as Error).cause ?? error).message}. Check the connection, or HF_ENDPOINT.`,
        );
      },
    );
    if (response.ok) return response;
    await response.body?.cancel();
    const seconds = Number(
      response.headers.get('retry-after') ??
        /\bt=(\d+)/.exec(response.headers.get('ratelimit') ?? '')?.[1] ??
        attempt,
    );
    const passes = response.status === 429 || response.status >= 500;
    if (!passes || attempt === ATTEMPTS || !(seconds <= LONGEST_WAIT_SECONDS))
      throw badInput(`${subject}: ${explainRefusal(response, !!bearer, seconds || 60)}`);
    await setTimeout(1000 * seconds, undefined, { signal });
  }
}

/** The limit is on the start of the answer, since its body may be a download of hours. */
async function fetchInTime(url: string, request: RequestInit, signal?: AbortSignal): Promise<Response> {
  const late = new AbortController();
  const timer = globalThis.setTimeout(() => late.abort(new Error('it does not answer')), ANSWER_WITHIN_MS);
  return fetch(url, {
    ...request,
    signal: AbortSignal.any([late.signal, ...(signal ? [signal] : [])]),
  }).finally(() => clearTimeout(timer));
}

function explainRefusal({ status, headers }: Response, hasToken: boolean, seconds: number): string {
  const tokenAdvice = hasToken ? 'check that HF_TOKEN may read it' : 'set HF_TOKEN';
  if (headers.get('x-error-code') === 'GatedRepo' || status === 403)
    return `it is gated (${status}). Accept its terms on its page, and ${tokenAdvice}.`;
  if (status === 401)
    return `the Hub has no such model, or it is private (401). Check the id; for a private model, ${tokenAdvice}.`;
  if (status === 404) return 'the Hub has no such model, revision or file (404). Check the id.';
  if (status === 429)
    return `the Hub limits the rate of requests (429). Try again in ${formatDuration(seconds)}${hasToken ? '' : ', or set HF_TOKEN for a higher limit'}.`;
  return `the Hub answered with status ${status}. Try again later.`;
}
