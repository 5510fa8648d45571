/** Files on the Hugging Face Hub have paths too: `hf:owner/name[@revision][/file]`. */

import { existsSync } from 'node:fs';

export interface HubAddress {
  repository: string;
  revision: string;
  /** Empty for the repository itself. */
  file: string;
}

const ADDRESS = /^hf:([\w][\w.-]*\/[\w][\w.-]*)(?:@([^/]+))?(?:\/(.*?))?\/?$/;
const PAGE =
  /^https:\/\/(?:huggingface|hf)\.co\/([^/]+\/[^/?]+)(?:\/(?:tree|blob|resolve)\/([^/?]+)(\/[^?]*)?)?\/?(?:\?.*)?$/;

export function hubAddress(file: string): HubAddress | undefined {
  const [, repository, revision = 'main', inside = ''] = ADDRESS.exec(file.replaceAll('\\', '/')) ?? [];
  return repository ? { repository, revision, file: inside } : undefined;
}

export const isRemote = (file: string): boolean => !!hubAddress(file);

/** The path for what a user typed, if that means the Hub. A bare id does, unless it looks like a place on this disk. */
export function asHubPath(typed: string): string | undefined {
  const [, repository, revision = 'main', file = ''] = PAGE.exec(typed) ?? [];
  if (repository) return `hf:${repository}${revision === 'main' ? '' : `@${revision}`}${file}`;
  const isBareId =
    /^[\w][\w.-]*\/[^/]+$/.test(typed) &&
    !/\.(safetensors|gguf|json|bin|pth?)$/i.test(typed) &&
    !existsSync(typed.split('/')[0] ?? '');
  const path = isBareId ? `hf:${typed}` : typed.replace(/^hf:\/\//, 'hf:');
  return isRemote(path) ? path.replace(/\/$/, '') : undefined;
}
