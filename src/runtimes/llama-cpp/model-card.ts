/** A model card's front matter as `general.*` metadata: licence, tags, languages, base models and data sets. */

import { parse } from 'yaml';

import type { Json } from '../../checkpoint/checkpoint';
import { companionText } from '../../checkpoint/companions';
import type { Metadata } from '../../checkpoint/containers/gguf/values';
import { isJsonObject } from '../../checkpoint/files';
import { CARD_LISTS, CARD_SOURCES, CARD_TEXTS, HUB_PAGE } from '../../loading/gguf-keys';
import type { Model } from '../../loading/model';
import { report } from '../../protocol/errors';
import { type Described, described, under } from './described';

const SOURCE_FIELDS = [
  'name',
  'author',
  'version',
  'organization',
  'description',
  'url',
  'doi',
  'uuid',
  'repo_url',
];

export async function describeModelCard(model: Model): Promise<Described> {
  try {
    return described(
      under('general', cardMetadata(frontMatter((await companionText(model, 'README.md')) ?? ''))),
    );
  } catch (error) {
    const cause = report(error).message.replace(/[:.]?(\n.*)?$/s, '');
    return described(
      {},
      `The GGUF leaves out the licence and tags of ${model.path}, since the front matter of its README.md cannot be read: ${cause}. Mend that file.`,
    );
  }
}

function frontMatter(card: string): Json {
  const yaml = /^\s*---[ \t]*\r?\n(.*?\n)---/s.exec(card)?.[1] ?? '';
  // Every scalar stays text, so that `no` is a language and 1.10 a version. Published cards have tabs and repeated keys.
  const value: unknown = parse(yaml.replaceAll('\t', '  '), {
    schema: 'failsafe',
    uniqueKeys: false,
    logLevel: 'error',
  });
  return isJsonObject(value) ? value : {};
}

const isText = (value: unknown): value is string =>
  typeof value === 'string' && !['', 'null', '~'].includes(value);

const textsIn = (value: unknown): string[] => [value].flat().filter(isText);

function cardMetadata(card: Json): Metadata {
  const metadata: Metadata = {};
  for (const [name, keys] of Object.entries(CARD_TEXTS)) {
    const text = keys.map((key) => textsIn(card[key]).join(',')).find(Boolean);
    if (text) metadata[name] = text;
  }
  for (const [name, keys] of Object.entries(CARD_LISTS)) {
    const texts = keys.flatMap((key) => textsIn(card[key]));
    if (texts.length > 0) metadata[name] = texts;
  }
  for (const [name, keys] of Object.entries(CARD_SOURCES)) {
    const sources = keys
      .flatMap((key) => [card[key]].flat())
      .filter((item) => isText(item) || isJsonObject(item));
    if (sources.length > 0) metadata[`${name}.count`] = sources.length;
    sources.forEach((source, index) =>
      Object.assign(metadata, under(`${name}.${index}`, sourceMetadata(source))),
    );
  }
  return metadata;
}

/** From an id such as `owner/name`, an address, or fields. */
function sourceMetadata(source: string | Json): Metadata {
  if (typeof source !== 'string')
    return Object.fromEntries(SOURCE_FIELDS.map((field) => [field, textsIn(source[field])[0]]));
  const id = source.replace(HUB_PAGE, '');
  const [, owner, name] = /^([^/\s]+)\/([^/\s]+)$/.exec(id) ?? [];
  if (owner && name) return { name: titled(name), organization: titled(owner), repo_url: HUB_PAGE + id };
  return source.includes('://') ? { repo_url: source } : { name: titled(source) };
}

/** As llama.cpp's converter shows names: `meta-llama` is "Meta Llama", and versions and sizes stay as they are. */
function titled(id: string): string {
  const isPlain = (word: string): boolean => word === word.toLowerCase() && !/^(\d|v[\d.]+$)/.test(word);
  const capitalized = (word: string): string =>
    word.replace(/(?<![a-z])[a-z]/g, (letter) => letter.toUpperCase());
  return id
    .split(/[-\s]+/)
    .filter(Boolean)
    .map((word) => (isPlain(word) ? capitalized(word) : word))
    .join(' ');
}
