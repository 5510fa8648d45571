/** One request to the Hub. Its failures say whether another attempt may help. */

import { badInput, type Failure, report } from '../../protocol/errors';
import { formatDuration } from '../../protocol/wording';
import { transportTo } from './proxy';
import { cancellation, TransientFailure } from './retries';
import { endpoint, offlineBy, timeoutSeconds, token } from './settings';

const TRANSIENT_STATUSES = [408, 429, 500, 502, 503, 504];
const DROPPED = ['ECONNRESET', 'EPIPE', 'UND_ERR_SOCKET'];

export interface HubRequest {
  route: string;
  /** For messages. */
  subject: string;
  method?: 'HEAD';
  /** In bytes. Without an end, the rest of the file. */
  range?: { start: number; end?: number };
  /** A host that has never answered is not waited for: the address is wrong, or the machine is offline. */
  isFirstContact?: boolean;
}

export interface Answer {
  headers: Headers;
  redirected: boolean;
  /** Whether the body is the range that was asked for, and not the whole file. */
  isPartial: boolean;
  body: AsyncIterable<Uint8Array>;
  abandon(): void;
}

/** Follows redirects; `fetch` keeps the token from any other origin. */
export async function ask(request: HubRequest): Promise<Answer> {
  const { route, subject, method, range } = request;
  const offline = offlineBy();
  if (offline)
    throw badInput(`${subject} is not in the Hub cache, and ${offline} is set. Unset it to go online.`);
  const bearer = await token();
  const headers = {
    ...(bearer && { authorization: `Bearer ${bearer}` }),
    ...(range && { range: `bytes=${range.start}-${range.end === undefined ? '' : range.end - 1}` }),
    'accept-encoding': 'identity',
  };
  const { fetch, proxy } = await transportTo(endpoint());
  const connection = new AbortController();
  const job = cancellation();
  const signal = job ? AbortSignal.any([connection.signal, job]) : connection.signal;

  const response = await inTime(fetch(endpoint() + route, { method, headers, signal }), connection).catch(
    (error: unknown) => {
      job?.throwIfAborted();
      throw explainUnreachable(rootCause(error), request, proxy);
    },
  );
  const abandon = (): void => connection.abort();
  if (!response.ok) {
    abandon();
    throw explainRefusal(response, subject, !!bearer);
  }
  const isPartial = response.status === 206;
  const start = /^bytes (\d+)-/.exec(response.headers.get('content-range') ?? '')?.[1];
  if (isPartial && start && Number(start) !== range?.start) {
    abandon();
    throw badInput(
      `${subject}: the server sends another part than was asked for. Check HF_ENDPOINT, and any proxy.`,
    );
  }

  async function* body(): AsyncGenerator<Uint8Array> {
    const reader = (response.body as ReadableStream<Uint8Array> | null)?.getReader();
    try {
      while (reader) {
        const { done, value } = await inTime(reader.read(), connection);
        if (done) return;
        yield value;
      }
    } catch (error) {
      job?.throwIfAborted();
      throw brokeOff(subject, report(rootCause(error)).message);
    } finally {
      // Once the body has ended, this leaves the connection open for the next request.
      abandon();
    }
  }
  return { headers: response.headers, redirected: response.redirected, isPartial, body: body(), abandon };
}

export async function readBody({ body }: Answer): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  for await (const chunk of body) chunks.push(chunk);
  return Buffer.concat(chunks);
}

export const brokeOff = (subject: string, cause: string): Failure =>
  new TransientFailure(
    `${subject}: the connection broke off (${cause})`,
    'Check the connection, and try again. A download goes on from there.',
  );

/** The limit is on each silence, since the whole may be a download of hours. */
function inTime<Result>(pending: Promise<Result>, connection: AbortController): Promise<Result> {
  const seconds = timeoutSeconds();
  const timer = setTimeout(() => connection.abort(new Error(`no answer for ${seconds} s`)), 1000 * seconds);
  return pending.finally(() => clearTimeout(timer));
}

/** `fetch` wraps the reason in errors that say only that it failed. */
function rootCause(error: unknown): unknown {
  if (error instanceof AggregateError) return rootCause(error.errors[0]);
  return error instanceof Error && error.cause instanceof Error ? rootCause(error.cause) : error;
}

function explainUnreachable(
  cause: unknown,
  { subject, isFirstContact }: HubRequest,
  proxy?: string,
): Failure {
  const { code = '', message } = cause as NodeJS.ErrnoException;
  const what = `Cannot reach ${endpoint()} for ${subject}: ${message}`;
  if (/CERT|SELF_SIGNED|UNABLE_TO_VERIFY/.test(code))
    return badInput(`${what}. If your network inspects TLS, name its certificate in NODE_EXTRA_CA_CERTS.`);
  if (proxy && /\b407\b/.test(message))
    return badInput(`${what}. The proxy wants a login: give ${proxy} as http://user:password@host:port.`);
  const wayOut = `Check the connection, ${proxy ? `the proxy in ${proxy}, ` : ''}or HF_ENDPOINT.`;
  return isFirstContact && !DROPPED.includes(code)
    ? badInput(`${what}. ${wayOut}`)
    : new TransientFailure(what, wayOut);
}

/** Retry-After holds seconds or a date. The Hub's RateLimit header is on every answer, and tells when its window ends. */
function retryAfterSeconds({ status, headers }: Response): number | undefined {
  const reset = status === 429 ? /\br=0\s*;\s*t=(\d+)/.exec(headers.get('ratelimit') ?? '')?.[1] : undefined;
  const asked = reset ?? headers.get('retry-after') ?? '';
  const seconds = /^\d+(\.\d+)?$/.test(asked) ? Number(asked) : (Date.parse(asked) - Date.now()) / 1000;
  return Number.isNaN(seconds) ? undefined : Math.max(0, seconds);
}

function explainRefusal(response: Response, subject: string, hasToken: boolean): Failure {
  const { status, headers } = response;
  const tokenAdvice = hasToken ? 'check that HF_TOKEN may read it' : 'set HF_TOKEN';
  if (headers.get('x-error-code') === 'GatedRepo' || status === 403)
    return badInput(`${subject}: it is gated (${status}). Accept its terms on its page, and ${tokenAdvice}.`);
  if (status === 401)
    return badInput(
      `${subject}: the Hub has no such model, or it is private (401). Check the id; for a private model, ${tokenAdvice}.`,
    );
  if (status === 404)
    return badInput(`${subject}: the Hub has no such model, revision or file (404). Check the id.`);
  const answered = `${subject}: the Hub answered with status ${status}`;
  if (!TRANSIENT_STATUSES.includes(status)) return badInput(`${answered}. Check HF_ENDPOINT, and any proxy.`);
  const seconds = retryAfterSeconds(response);
  const later = `Try again ${seconds ? `in ${formatDuration(seconds)}` : 'later'}`;
  if (status !== 429) return new TransientFailure(answered, `${later}.`, seconds);
  return new TransientFailure(
    `${subject}: the Hub limits the rate of requests (429)`,
    `${later}${hasToken ? '' : ', or set HF_TOKEN for a higher limit'}.`,
    seconds,
  );
}
