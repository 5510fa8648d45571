/** Reads a text and a model's tokenizer from disk. */

import path from 'node:path';

import { readJson, readText, statIfPresent } from '../../checkpoint/files';
import type { Sequence } from '../../model/stream';
import { cutSequences } from '../../model/text/sequences';
import { Tokenizer } from '../../model/text/tokenizer';
import type { Problem } from '../../protocol/inspection';
import type { TextChoice } from '../../protocol/jobs';
import { PACKAGE_ROOT } from '../../tensor/package-root';
import type { Model } from '../model';
import type { Runnable } from './network';

/** The two bundled texts share no passage. */
const DEFAULT_SEQUENCES = { calibration: 32, evaluation: 8 };

export interface Text {
  sequences: Sequence[];
  tokenizer: Tokenizer;
  problems: Problem[];
}

export async function tokenizerOf({ folder, path: own }: Model): Promise<Tokenizer> {
  const inFolder = (name: string): string => path.join(folder ?? path.dirname(own), name);
  const ifPresent = async <Value>(
    name: string,
    read: (file: string) => Promise<Value>,
  ): Promise<Value | undefined> =>
    folder && (await statIfPresent(inFolder(name))) ? read(inFolder(name)) : undefined;
  return new Tokenizer({
    path: inFolder('tokenizer.json'),
    json: await ifPresent('tokenizer.json', readText),
    config: await ifPresent('tokenizer_config.json', readJson),
    chatTemplate: await ifPresent('chat_template.jinja', readText),
  });
}

export async function loadText(
  { model, architecture }: Runnable,
  purpose: keyof typeof DEFAULT_SEQUENCES,
  choice: TextChoice = {},
): Promise<Text> {
  const file = path.resolve(choice.file ?? path.join(PACKAGE_ROOT, 'media', 'text', `${purpose}.md`));
  const wanted = {
    count: choice.sequences ?? DEFAULT_SEQUENCES[purpose],
    length: choice.length,
    strict: !!(choice.file ?? choice.sequences),
  };
  const tokenizer = await tokenizerOf(model);
  return {
    tokenizer,
    ...cutSequences({ path: file, content: await readText(file) }, tokenizer, architecture, wanted),
  };
}

/** In a form that can be part of a cache key. */
export const plainIds = ({ sequences }: Pick<Text, 'sequences'>): number[][] =>
  sequences.map((ids) => [...ids]);
