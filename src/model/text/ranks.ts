/** tiktoken's files and Mistral's tekken.json list tokens as bytes, in the order that they merge. */

import { nameSplitting, stepsOf } from './splitting';
import { mergesByScore, TOKEN_TYPES, type Vocabulary } from './vocabulary';

/** Byte-level BPE spells a byte as itself if that prints, and otherwise as a character from U+0100 on. */
const BYTE_CHARACTERS = ((): string[] => {
  let next = 256;
  const prints = (byte: number): boolean => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
  return Array.from({ length: 256 }, (_, byte) => String.fromCharCode(prints(byte) ? byte : next++));
})();

/** Far past Mistral's thousand. */
const MOST_SPECIAL = 2 ** 16;

function fromRanks(special: string[], ranked: string[], splitting: string): Vocabulary {
  const spell = (base64: string): string =>
    Array.from(Buffer.from(base64, 'base64'), (byte) => BYTE_CHARACTERS[byte]).join('');
  const plain = ranked.map(spell);
  const types = plain.map(() => TOKEN_TYPES.normal);
  const ranks = new Map(plain.map((token, rank) => [token, rank]));
  const scores = plain.map((_, rank) => -rank);
  return {
    kind: 'gpt2',
    tokens: [...special, ...plain],
    types: [...special.map(() => TOKEN_TYPES.control), ...types],
    merges: mergesByScore(plain, types, scores, ranks).map((pair) => pair.join(' ')),
    splitting,
    ignoresMerges: true,
  };
}

export const isTiktoken = (bytes: Buffer): boolean =>
  /^[\w+/]+=* 0\r?\n/.test(bytes.toString('latin1', 0, 64));

/** The file does not say how text is split. */
export function fromTiktoken(text: string, splitting: string): Vocabulary {
  const ranked = text
    .trim()
    .split(/\r?\n/)
    .map((line, index) => {
      const [token, rank] = line.split(' ');
      if (!token || Number(rank) !== index)
        throw new Error(`its line ${index + 1} is not a token and its rank`);
      return token;
    });
  return fromRanks([], ranked, splitting);
}

interface Tekken {
  config?: { pattern?: string; default_vocab_size?: number; default_num_special_tokens?: number };
  vocab?: { token_bytes: string }[];
  special_tokens?: { rank: number; token_str: string }[];
}

export function fromTekken({ config = {}, vocab, special_tokens: listed }: Tekken): Vocabulary {
  if (!vocab || !listed) throw new Error('it does not list its tokens and its special tokens');
  const splitting = nameSplitting(stepsOf({ patterns: [config.pattern ?? ''] }), true);
  if (!splitting) throw new Error('it splits text by a pattern that Quantlens does not know');
  const named = new Map(listed.map((token) => [token.rank, token.token_str]));
  const count = config.default_num_special_tokens ?? named.size;
  if (count > MOST_SPECIAL) throw new Error(`it claims ${count} special tokens`);
  const special = Array.from({ length: count }, (_, id) => named.get(id) ?? `<SPECIAL_${id}>`);
  const ranked = vocab.slice(0, (config.default_vocab_size ?? Infinity) - count);
  return fromRanks(
    special,
    ranked.map((token) => token.token_bytes),
    splitting,
  );
}
