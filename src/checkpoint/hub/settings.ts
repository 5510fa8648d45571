/** The environment variables of huggingface_hub, read as it reads them. An empty one counts as unset. */

import { readFile } from 'node:fs/promises';
import os from 'node:os';
import path from 'node:path';

import { badInput } from '../../protocol/errors';

const { env } = process;

const DEFAULT_TIMEOUT_SECONDS = 30;

const isOn = (name: string): boolean => /^(1|true|on|yes)$/i.test(env[name] ?? '');

/** No shell expands `~` and `$HOME` in a .env file, a Dockerfile or an editor's settings. */
function pathIn(name: string): string | undefined {
  const value = env[name];
  if (!value) return undefined;
  const variable =
    process.platform === 'win32' ? /\$(\w+)|\$\{([^}]*)\}|%([^%]+)%/g : /\$(\w+)|\$\{([^}]*)\}/g;
  const expanded = value
    .replace(/^~([^/\\]*)/, (_, user: string) => {
      if (!user || user === os.userInfo().username) return os.homedir();
      throw badInput(`${name} is ${value}, which starts in another user's home. Give the full path.`);
    })
    .replace(variable, (reference) => env[reference.replace(/[${}%]/g, '')] ?? reference);
  return path.resolve(expanded);
}

const home = (): string =>
  pathIn('HF_HOME') ??
  path.join(pathIn('XDG_CACHE_HOME') ?? path.join(os.homedir(), '.cache'), 'huggingface');

export const hubCache = (): string =>
  pathIn('HF_HUB_CACHE') ?? pathIn('HUGGINGFACE_HUB_CACHE') ?? path.join(home(), 'hub');

const folderOf = (repository: string): string => `models--${repository.replace('/', '--')}`;

export const repositoryCache = (repository: string): string => path.join(hubCache(), folderOf(repository));

export const lockFileOf = (repository: string, blob: string): string =>
  path.join(hubCache(), '.locks', folderOf(repository), `${blob}.lock`);

export const usesSymlinks = (): boolean => !isOn('HF_HUB_DISABLE_SYMLINKS');

export function endpoint(): string {
  const url = (env.HF_ENDPOINT || 'https://huggingface.co').replace(/\/+$/, '');
  if (/^https?:\/\//i.test(url) && URL.canParse(url)) return url;
  throw badInput(`HF_ENDPOINT is "${url}", which is not an address. Give one that starts with https://.`);
}

/** The variable that forbids the network, if one does. */
export function offlineBy(): string | undefined {
  const name = env.HF_HUB_OFFLINE ? 'HF_HUB_OFFLINE' : 'TRANSFORMERS_OFFLINE';
  return isOn(name) ? name : undefined;
}

/** How long a server may stay silent. */
export function timeoutSeconds(): number {
  const seconds = Number(env.HF_HUB_DOWNLOAD_TIMEOUT);
  // A timer of over 2³¹ ms would fire at once.
  return seconds > 0 ? Math.min(seconds, 86_400) : DEFAULT_TIMEOUT_SECONDS;
}

/** Empty if there is none. */
export async function token(): Promise<string> {
  const given = env.HF_TOKEN || env.HUGGING_FACE_HUB_TOKEN;
  if (given || isOn('HF_HUB_DISABLE_IMPLICIT_TOKEN')) return given?.trim() ?? '';
  const file = pathIn('HF_TOKEN_PATH') ?? path.join(home(), 'token');
  return (await readFile(file, 'utf8').catch(() => '')).trim();
}
