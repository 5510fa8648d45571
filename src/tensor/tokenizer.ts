/** The tokenizer library lives in the addon, and this folder alone loads that. */

import { addon, type NativeTokenizer } from './addon';

export type { NativeTokenizer };

export const compileTokenizer = (json: string): NativeTokenizer => new (addon().Tokenizer)(json);

/** The tokenizer.json of a byte-level BPE learned from these texts. */
export function learnTokenizer(texts: string[], vocabulary: number, special: string[]): string {
  return addon().trainTokenizer(texts, vocabulary, special);
}
