/** Reads a text and a model's tokenizer from disk. */

import path from 'node:path';

import type { Json } from '../checkpoint/checkpoint';
import { decodeText } from '../checkpoint/encodings';
import { parseJson } from '../checkpoint/files';
import type { Sequence } from '../model/stream';
import { fromSentencePiece } from '../model/text/sentencepiece';
import { cutSequences } from '../model/text/sequences';
import { Tokenizer } from '../model/text/tokenizer';
import { toTokenizerJson } from '../model/text/vocabulary';
import type { Problem } from '../protocol/inspection';
import type { TextChoice } from '../protocol/recipe';
import { PACKAGE_ROOT } from '../tensor/package-root';
import { openCorpus } from './corpus';
import type { Model } from './model';
import type { Runnable } from './network';

/** The two bundled texts share no passage. */
export const DEFAULT_SEQUENCES = { calibration: 32, evaluation: 8 };

export const bundledText = (purpose: keyof typeof DEFAULT_SEQUENCES): string =>
  path.join(PACKAGE_ROOT, 'media', 'text', `${purpose}.md`);

export interface Text {
  sequences: Sequence[];
  tokenizer: Tokenizer;
  problems: Problem[];
}

/** tokenizer_config.json, with the default chat template as text, wherever that is kept. */
export async function tokenizerSettings({ companions, path: own }: Model): Promise<Json> {
  const [settings, jinja] = [
    await companions.read('tokenizer_config.json'),
    await companions.read('chat_template.jinja'),
  ];
  const config = settings ? parseJson(settings, path.join(own, 'tokenizer_config.json')) : {};
  const named = Array.isArray(config.chat_template)
    ? (config.chat_template as { name?: string; template?: string }[])
    : [];
  return {
    ...config,
    chat_template:
      (jinja && decodeText(jinja, path.join(own, 'chat_template.jinja'))) ??
      named.find(({ name }) => name === 'default')?.template ??
      config.chat_template,
  };
}

export async function tokenizerOf(model: Model): Promise<Tokenizer> {
  const { companions, folder, gguf, path: own } = model;
  const name =
    ['tokenizer.json', 'tokenizer.model'].find((known) => companions.names.includes(known)) ??
    'tokenizer.json';
  // A tokenizer that cannot be read matters only once there is text for it.
  const found = await companions.read(name).catch((error: Error) => error);
  const json = (bytes: Uint8Array | Error) => (): string => {
    if (bytes instanceof Error) throw bytes;
    return name.endsWith('.json')
      ? decodeText(bytes, path.join(folder ?? own, name))
      : JSON.stringify(toTokenizerJson(fromSentencePiece(Buffer.from(bytes))));
  };
  return new Tokenizer({
    path: gguf ? `The tokenizer of ${own}` : path.join(folder ?? path.dirname(own), name),
    json: found && json(found),
    config: await tokenizerSettings(model),
  });
}

export async function loadText(
  { model, architecture }: Runnable,
  purpose: keyof typeof DEFAULT_SEQUENCES,
  choice: TextChoice = {},
): Promise<Text> {
  const file = path.resolve(choice.file ?? bundledText(purpose));
  const wanted = {
    count: choice.sequences ?? DEFAULT_SEQUENCES[purpose],
    length: choice.length,
    strict: !!(choice.file ?? choice.sequences),
  };
  const tokenizer = await tokenizerOf(model);
  return {
    tokenizer,
    ...(await cutSequences(await openCorpus(file), tokenizer, architecture, wanted)),
  };
}

/** In a form that can be part of a cache key. */
export const plainIds = ({ sequences }: Pick<Text, 'sequences'>): number[][] =>
  sequences.map((ids) => [...ids]);
