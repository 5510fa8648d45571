import { cpSync, existsSync, rmSync } from 'node:fs';
import { request } from 'node:http';
import path from 'node:path';

import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';

import { openCheckpoint } from '../../src/checkpoint/open';
import { put } from '../support/files.mjs';
import { cli, engine } from '../support/harness';
import { hasWeights, hubWith, K } from '../support/hub-settings';
import { COMMIT, listen } from '../support/hub.mjs';
import { pauses } from '../support/pauses';
import { SAMPLE, valuesIn } from '../support/running';
import { shardedSample } from '../support/shards';

vi.mock('node:timers/promises', async (original) => {
  const { withShortPauses } = await import('../support/pauses');
  return withShortPauses(await original());
});
beforeEach(() => void (pauses.length = 0));

describe('a poor connection', () => {
  test.each([
    ['Retry-After in seconds', 429, () => ({ 'retry-after': '300' })],
    ['Retry-After as a date', 503, () => ({ 'retry-after': new Date(Date.now() + 301_000).toUTCString() })],
    ['RateLimit', 429, () => ({ ratelimit: '"api";r=0;t=300' })],
  ])('a download waits five minutes for %s, and a view says so at once', async (_, status, headers) => {
    const { hub, id, snapshot } = await hubWith();
    Object.assign(hub, { throttled: 2, refusal: [status, headers()] });
    await expect(engine().inspect({ path: id })).rejects.toThrow('Try again in 5 min');
    expect(pauses).toEqual([]);
    const messages = [];
    await engine().download({ path: id }, { update: ({ message }) => messages.push(message) });
    expect(pauses).toEqual([expect.closeTo(300, -1)]);
    expect(messages[0]).toMatch(`Trying again in 5 min`);
    expect(hasWeights(snapshot, hub)).toBe(true);
  });

  test('the end of the rate window is no reason to wait after a server error', async () => {
    const { hub, id } = await hubWith();
    Object.assign(hub, { throttled: 1, refusal: [502, { ratelimit: '"api";r=499;t=300' }] });
    expect((await engine().inspect({ path: id })).tensors).toHaveLength(56);
  });

  test('a wait can be cancelled', async () => {
    const { hub, id } = await hubWith();
    Object.assign(hub, { throttled: 1, refusal: [429, { 'retry-after': '300' }] });
    const job = new AbortController();
    await expect(
      engine().download({ path: id }, { signal: job.signal, update: () => job.abort() }),
    ).rejects.toMatchObject({ name: 'AbortError' });
    expect(hub.sent).toBe(0);
  });

  test('a view outlasts dropped connections', async () => {
    const { hub, id } = await hubWith();
    hub.dropped = 2;
    await engine().inspect({ path: id });
    hub.dropped = 2;
    expect(await valuesIn(id, K)).toEqual(await valuesIn(SAMPLE, K));
    expect(pauses).toEqual([0, 1, 0, 1]);
  });

  test.each([
    ['breaks', { breakAfter: 200_000 }],
    ['stalls', { stallAfter: 1_500_000 }],
  ])('a download whose every answer %s resumes for as long as it gains', async (_, fault) => {
    const { hub, id, snapshot } = await hubWith();
    Object.assign(hub, fault);
    vi.stubEnv('HF_HUB_DOWNLOAD_TIMEOUT', '0.4');
    const fractions = [];
    const { bytes } = await engine().download(
      { path: id },
      { update: ({ fraction }) => fractions.push(fraction) },
    );
    expect(hasWeights(snapshot, hub)).toBe(true);
    expect(hub.ranges.at(-1)).toMatch(/^bytes=[1-9]\d+-$/);
    expect(hub.sent).toBeLessThan(1.5 * bytes);
    expect(fractions).toEqual(fractions.toSorted((a, b) => a - b));
  });

  test('one that gains nothing stops, goes on next time, and then the model needs no network', async () => {
    const { hub, id, snapshot } = await hubWith();
    await engine().inspect({ path: id });
    Object.assign(hub, { breakAfter: 500_000, ignoresRanges: true });
    await expect(engine().download({ path: id })).rejects.toThrow(/broke off.*goes on from there/);
    expect(existsSync(path.join(snapshot, 'model.safetensors'))).toBe(false);
    Object.assign(hub, { breakAfter: undefined, ignoresRanges: false });
    expect((await engine().download({ path: id })).path).toBe(snapshot);
    expect(hub.ranges.at(-1)).toMatch(/^bytes=[1-9]\d+-$/);
    expect(hasWeights(snapshot, hub)).toBe(true);
    vi.stubEnv('HF_HUB_OFFLINE', '1');
    expect(cli('check', id, '--json').json).toMatchObject({ isRemote: false, problems: [] });
  });

  test('half a cached model is not passed off as downloaded while the Hub is away', async () => {
    const { hub, id, repository, snapshot } = await hubWith(shardedSample());
    cpSync(shardedSample(), snapshot, { recursive: true });
    put(path.join(repository, 'refs/main'), COMMIT);
    rmSync(path.join(snapshot, 'model-00002-of-00002.safetensors'));
    hub.dropped = 100;
    await expect(engine().download({ path: id })).rejects.toThrow(/Cannot reach/);
    hub.dropped = 0;
    expect(await engine().download({ path: id })).toMatchObject({ path: snapshot, problems: [] });
    expect((await openCheckpoint(snapshot)).problems).toEqual([]);
  });
});

describe('a proxy', () => {
  /** Forwards plain HTTP, and asks for a login at any tunnel. */
  async function startProxy() {
    const seen = [];
    const server = await listen(({ url, method, headers }, response) => {
      seen.push({ url, login: headers['proxy-authorization'] });
      request(url, { method, headers }, (answer) =>
        answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
      ).end();
    });
    server.on('connect', ({ url }, socket) => {
      seen.push({ url });
      socket.end('HTTP/1.1 407 Proxy Authentication Required\r\n\r\n');
    });
    onTestFinished(() => server.close().closeAllConnections());
    return { seen, host: new URL(server.url).host };
  }

  test.each(['HTTP_PROXY', 'http_proxy', 'ALL_PROXY'])('in %s carries every request', async (variable) => {
    const { hub, id, snapshot } = await hubWith();
    const { seen, host } = await startProxy();
    hub.token = 'secret';
    vi.stubEnv('HF_TOKEN', 'secret');
    vi.stubEnv(variable, `me:p%40ss@${host}`);
    await engine().download({ path: id });
    expect(hasWeights(snapshot, hub)).toBe(true);
    // The listing, and for each file a redirect and its target.
    expect(seen.map(({ login }) => login)).toEqual(
      Array(1 + 2 * hub.ranges.length).fill(`Basic ${btoa('me:p@ss')}`),
    );
    expect(new Set(hub.tokensAtStore)).toEqual(new Set([undefined]));
  });

  test.each(['example.org, 127.0.0.1', 'example.org,*'])('is passed by with NO_PROXY=%s', async (hosts) => {
    const { id } = await hubWith();
    const { seen, host } = await startProxy();
    vi.stubEnv('HTTP_PROXY', `http://${host}`);
    vi.stubEnv('NO_PROXY', hosts);
    expect((await engine().inspect({ path: id })).tensors).toHaveLength(56);
    expect(seen).toEqual([]);
  });

  test('in HTTPS_PROXY is asked for a tunnel, and its refusal does not show the password', async () => {
    const { hub, id } = await hubWith();
    const { seen, host } = await startProxy();
    vi.stubEnv('HF_ENDPOINT', hub.url.replace('http:', 'https:'));
    vi.stubEnv('HTTPS_PROXY', `http://me:hunter2@${host}`);
    const { message } = await engine()
      .inspect({ path: id })
      .catch((error) => error);
    expect(seen).toEqual([{ url: new URL(hub.url).host }]);
    expect(message).toMatch(/wants a login: give HTTPS_PROXY/i);
    expect(message).not.toContain('hunter2');
  });
});
