/** Reads a text and a model's tokenizer from disk. */

import path from 'node:path';

import type { Sequence } from '../model/stream';
import { cutSequences } from '../model/text/sequences';
import { Tokenizer } from '../model/text/tokenizer';
import type { Problem } from '../protocol/inspection';
import type { TextChoice } from '../protocol/recipe';
import { PACKAGE_ROOT } from '../tensor/package-root';
import { openCorpus } from './corpus';
import type { Model } from './model';
import type { Runnable } from './network';
import { readTokenizerSettings } from './tokenizer-settings';
import { tokenizerFileOf, tokenizerJsonOf } from './vocabulary';

/** The two bundled texts share no passage. */
export const DEFAULT_SEQUENCES = { calibration: 32, evaluation: 8 };

export const bundledText = (purpose: keyof typeof DEFAULT_SEQUENCES): string =>
  path.join(PACKAGE_ROOT, 'media', 'text', purpose === 'calibration' ? 'calibration.jsonl' : 'evaluation.md');

export interface Text {
  sequences: Sequence[];
  tokenizer: Tokenizer;
  problems: Problem[];
}

export async function tokenizerOf(model: Model): Promise<Tokenizer> {
  const settings = await readTokenizerSettings(model);
  const name = tokenizerFileOf(model);
  const folder = model.folder ?? path.dirname(model.path);
  // A tokenizer that cannot be read matters only once there is text for it.
  const unreadable = (error: unknown) => (): string => {
    throw error;
  };
  return new Tokenizer({
    path: model.gguf ? `The tokenizer of ${model.path}` : path.join(folder, name ?? 'tokenizer.json'),
    json: name ? await tokenizerJsonOf(model, settings).catch(unreadable) : undefined,
    template: settings.templates.get('default'),
    special: settings.special,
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
    ...(await cutSequences(
      { ...(await openCorpus(file)), isBundled: !choice.file },
      tokenizer,
      architecture,
      wanted,
    )),
  };
}

/** In a form that can be part of a cache key. */
export const plainIds = ({ sequences }: Pick<Text, 'sequences'>): number[][] =>
  sequences.map((ids) => [...ids]);
