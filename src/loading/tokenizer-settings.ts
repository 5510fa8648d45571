/** What a model's folder says about its tokenizer beside the vocabulary, from each place where that has been saved. */

import type { Checkpoint, Json } from '../checkpoint/checkpoint';
import { companionJson, companionText, TEMPLATE_FOLDER, type WithCompanions } from '../checkpoint/companions';
import { isJsonObject } from '../checkpoint/files';
import type { AddedToken } from '../model/text/vocabulary';

export interface TokenizerSettings {
  /** tokenizer_config.json, as it is. */
  config: Json;
  /** The text of each special token that has a role, by keys such as `eos_token`. */
  special: Partial<Record<string, string>>;
  /** Those with ids, and then the special tokens, which are only named. */
  added: AddedToken[];
  /** Chat templates by name. The usual one is `default`. */
  templates: Map<string, string>;
}

export async function readTokenizerSettings(model: WithCompanions): Promise<TokenizerSettings> {
  const config = (await companionJson(model, 'tokenizer_config.json')) ?? {};
  const decoder = isJsonObject(config.added_tokens_decoder) ? config.added_tokens_decoder : undefined;
  // transformers reads these two only in a folder from before `added_tokens_decoder`.
  const legacy = async (name: string): Promise<Json> =>
    (decoder ? undefined : await companionJson(model, name)) ?? {};
  const named = { ...config, ...(await legacy('special_tokens_map.json')) };

  const extra = [named.extra_special_tokens, named.additional_special_tokens];
  const roles = Object.entries({ ...named, ...extra.find(isJsonObject) }).flatMap(([key, token]) => {
    const content = contentOf(token);
    return /(?<!auth)_token$/.test(key) && content ? [[key, content] as const] : [];
  });
  const special = new Set([
    ...roles.map(([, content]) => content),
    ...extra.flatMap((list) => (Array.isArray(list) ? list.flatMap((token) => contentOf(token) ?? []) : [])),
  ]);

  const older = Object.entries(await legacy('added_tokens.json'));
  const newer = Object.entries(decoder ?? {}).flatMap(([id, token]) => {
    const content = contentOf(token);
    return content && isJsonObject(token) ? { id: Number(id), content, special: token.special === true } : [];
  });
  const numbered = [...older.map(([content, id]) => ({ id: Number(id), content, special: false })), ...newer];
  return {
    config,
    special: Object.fromEntries(roles),
    added: [
      ...numbered.map((token) => ({ ...token, special: token.special || special.has(token.content) })),
      ...[...special].map((content) => ({ content, special: true })),
    ],
    templates: await readTemplates(model, config),
  };
}

function contentOf(token: unknown): string | undefined {
  const content = isJsonObject(token) ? token.content : token;
  return typeof content === 'string' ? content : undefined;
}

/** As in transformers, .jinja files outrank the tokenizer's config. The last two places are a processor's. */
async function readTemplates(model: WithCompanions, config: Json): Promise<Map<string, string>> {
  const files = new Map<string, string>();
  for (const file of model.companions.names) {
    const named = new RegExp(`^${TEMPLATE_FOLDER}/([^/]+)\\.jinja$`).exec(file)?.[1];
    const name = file === 'chat_template.jinja' ? 'default' : named;
    const template = name && (await companionText(model, file));
    // Python reads text with its line ends as LF.
    if (name && template) files.set(name, template.replace(/\r\n?/g, '\n'));
  }
  const usual = files.get('default');
  if (usual !== undefined) return new Map([['default', usual], ...files]);
  const inline =
    config.chat_template ??
    (await companionJson(model, 'chat_template.json'))?.chat_template ??
    (await companionJson(model, 'processor_config.json'))?.chat_template;
  return new Map([...templatesIn(inline), ...files]);
}

/** One template, a list of names and templates, or templates by name. */
export function templatesIn(value: unknown): [string, string][] {
  const pairs: unknown[][] = Array.isArray(value)
    ? value.filter(isJsonObject).map(({ name, template }) => [name, template])
    : Object.entries(isJsonObject(value) ? value : { default: value });
  return pairs.filter((pair): pair is [string, string] => pair.every((part) => typeof part === 'string'));
}

/** The ids under a key such as `eos_token_id`, which may hold a list, and may lie under `text_config`. */
export function tokenIdsIn(config: Checkpoint['config'], key: string): number[] {
  const nested = isJsonObject(config?.text_config) ? config.text_config[key] : undefined;
  return [config?.[key] ?? nested]
    .flat()
    .filter((id): id is number => Number.isInteger(id) && Number(id) >= 0);
}
