/** A GGUF's tokens, as far as naming them and finding the special ones in a text. */

import type { GgufValue } from '../../checkpoint/containers/gguf/values';
import { TOKEN_TYPES } from '../../model/text/vocabulary';
import type { Piece } from '../../protocol/metadata';
import { TOKEN_TYPES_KEY, TOKENS_KEY } from './keys';

export type Values = Map<string, GgufValue>;

/** The types that llama.cpp cuts out of a prompt before it tokenizes the rest. */
const SPECIAL_TYPES: unknown[] = [TOKEN_TYPES.unknown, TOKEN_TYPES.control, TOKEN_TYPES.userDefined];

/** The values before and after an edit mostly share their vocabulary, which is slow to decode. */
const decoded = new WeakMap<GgufValue, unknown[]>();

function arrayIn(values: Values, key: string): unknown[] {
  const value = values.get(key);
  if (value?.length === undefined) return [];
  const items = decoded.get(value) ?? (value.decode() as unknown[]);
  decoded.set(value, items);
  return items;
}

export function tokensIn(values: Values): string[] {
  const tokens = arrayIn(values, TOKENS_KEY);
  return typeof tokens[0] === 'string' ? (tokens as string[]) : [];
}

/** The text of the token whose id `key` holds. */
export function tokenNamedBy(values: Values, key: string): string | undefined {
  const id = values.get(key)?.decode();
  return typeof id === 'number' ? tokensIn(values)[id] : undefined;
}

/** Their ids, by their text. Gemma's runs of white space are special only in how they are matched, and are left out. */
export function specialTokens(values: Values): Map<string, number> {
  const types = arrayIn(values, TOKEN_TYPES_KEY);
  const special = new Map<string, number>();
  tokensIn(values).forEach((token, id) => {
    if (SPECIAL_TYPES.includes(types[id]) && token.trim()) special.set(token, id);
  });
  return special;
}

/** Where two special tokens start at one place, the longer counts. */
export function markSpecialTokens(text: string, special: Map<string, number>): Piece[] {
  const lengths = [...new Set([...special.keys()].map(({ length }) => length))].sort((a, b) => b - a);
  const initials = new Set([...special.keys()].map((token) => token[0]));
  const pieces: Piece[] = [];
  let plainFrom = 0;
  for (let at = 0; at < text.length; at++) {
    if (!initials.has(text[at])) continue;
    const found = lengths.map((length) => text.slice(at, at + length)).find((start) => special.has(start));
    if (!found) continue;
    pieces.push({ text: text.slice(plainFrom, at) }, { text: found, token: special.get(found) });
    plainFrom = at + found.length;
    at = plainFrom - 1;
  }
  return [...pieces, { text: text.slice(plainFrom) }].filter((piece) => piece.text);
}
