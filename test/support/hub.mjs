/** The Hugging Face Hub as its documentation describes it, on the loopback address. */

import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { createServer } from 'node:http';
import path from 'node:path';

export const COMMIT = 'c'.repeat(40);

export async function listen(handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return Object.assign(server, { url: `http://127.0.0.1:${server.address().port}` });
}

/**
 * Every id is the model in `folder`. A test may set `token`, `throttled` (how many requests, answered with
 * `refusal`), `dropped` (how many), `breakAfter` or `stallAfter` (bytes of each answer), `ignoresRanges`
 * and `listsNamesOnly`.
 */
export async function startHub(folder) {
  const files = new Map(
    readdirSync(folder, { recursive: true })
      .filter((name) => statSync(path.join(folder, name)).isFile())
      .map((name) => [name.replaceAll(path.sep, '/'), readFileSync(path.join(folder, name))]),
  );
  const refusal = [429, { ratelimit: '"api";r=0;t=0' }];
  const hub = { sent: 0, ranges: [], tokensAtStore: [], throttled: 0, dropped: 0, refusal };
  const digest = (kind, bytes) => createHash(kind).update(bytes).digest('hex');

  // Large files are kept under another origin.
  const store = await listen(({ url, method, headers }, response) => {
    const whole = files.get(url.slice(1));
    const range = hub.ignoresRanges ? undefined : headers.range;
    const [, from = 0, to] = /bytes=(\d+)-(\d*)/.exec(range ?? '') ?? [];
    const bytes = whole.subarray(Number(from), to ? Number(to) + 1 : undefined);
    hub.ranges.push(headers.range);
    hub.tokensAtStore.push(headers.authorization);
    response.writeHead(range ? 206 : 200, { 'content-length': bytes.length });
    if (method === 'HEAD') return response.end();
    const sent = bytes.subarray(0, hub.breakAfter ?? hub.stallAfter);
    hub.sent += sent.length;
    if (sent.length === bytes.length) response.end(bytes);
    else if (hub.stallAfter) response.write(sent);
    else response.write(sent, () => setTimeout(() => response.destroy(), 20));
  });

  const api = await listen(({ url, headers }, response) => {
    if (hub.dropped-- > 0) return response.destroy();
    if (hub.throttled-- > 0) return response.writeHead(...hub.refusal).end();
    if (hub.token && headers.authorization !== `Bearer ${hub.token}`) return response.writeHead(401).end();
    const [, name] = /\/resolve\/\w+\/(.*)/.exec(url) ?? [];
    if (name) return response.writeHead(302, { location: `${store.url}/${name}` }).end();
    const siblings = [...files].map(([rfilename, bytes]) => ({
      rfilename,
      size: bytes.length,
      blobId: digest('sha1', bytes),
      lfs: rfilename.endsWith('.json') ? undefined : { sha256: digest('sha256', bytes) },
    }));
    const names = siblings.map(({ rfilename }) => ({ rfilename }));
    response.end(JSON.stringify({ sha: COMMIT, siblings: hub.listsNamesOnly ? names : siblings }));
  });

  const stop = () => [api, store].forEach((server) => server.close().closeAllConnections());
  return Object.assign(hub, { url: api.url, files, stop });
}
