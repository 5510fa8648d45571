/** Node's own `fetch` ignores HTTPS_PROXY and its kin. */

import type { Dispatcher } from 'undici';

import { badInput } from '../../protocol/errors';

export interface Transport {
  fetch: (
    url: string,
    request: { method?: string; headers: Record<string, string>; signal: AbortSignal },
  ) => Promise<Response>;
  /** The variable that names a proxy, for messages. Its value may hold a password. */
  proxy?: string;
}

/** One for each setting, so that connections are kept alive. */
const agents = new Map<string, Dispatcher>();

/** As in curl and Python, the name in lower case wins. */
const firstSet = (...names: string[]): string | undefined =>
  names.flatMap((name) => [name, name.toUpperCase()]).find((name) => process.env[name]);

function proxyFor(scheme: string): { variable: string; url: string } | undefined {
  const variable = firstSet(`${scheme}_proxy`, 'all_proxy');
  const value = variable && process.env[variable];
  if (!value) return undefined;
  // undici leaves names to a SOCKS proxy in any case, which is what the "h" asks for.
  const url = value.includes('://') ? value.replace(/^socks5h:/, 'socks5:') : `http://${value}`;
  if (/^(https?|socks5?):/i.test(url) && URL.canParse(url)) return { variable, url };
  throw badInput(`${variable} is not the address of a proxy. Give it as http://host:port, or unset it.`);
}

export async function transportTo(url: string): Promise<Transport> {
  const proxy = proxyFor(new URL(url).protocol.slice(0, -1));
  const noProxy = process.env[firstSet('no_proxy') ?? 'NO_PROXY'] ?? '';
  if (!proxy || noProxy.split(/[,\s]/).includes('*')) return { fetch };

  const undici = await import('undici');
  // A redirect may change the scheme. Plain HTTP is forwarded, since proxies tend to tunnel to port 443 only.
  const options = {
    httpProxy: proxyFor('http')?.url ?? '',
    httpsProxy: proxyFor('https')?.url ?? '',
    noProxy,
    proxyTunnel: false,
  };
  const key = JSON.stringify(options);
  const dispatcher = agents.get(key) ?? new undici.EnvHttpProxyAgent(options);
  agents.set(key, dispatcher);
  return {
    // An agent is sure to suit only the `fetch` of its own release.
    fetch: async (target, request) =>
      (await undici.fetch(target, { ...request, dispatcher })) as unknown as Response,
    proxy: proxy.variable,
  };
}
