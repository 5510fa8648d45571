/**
 * The lists of llama-quantize's `--tensor-type-file`. An entry is `PATTERN=TYPE`, where the pattern is a regular
 * expression that is searched for in a tensor's GGUF name. The first entry that matches counts.
 */

import { groups } from 'd3-array';

import { badInput } from '../protocol/errors';
import { didYouMean } from '../protocol/wording';
import { GGML_TYPES } from './ggml';

export interface TypeRule {
  entry: string;
  pattern: RegExp;
  /** In lower case, as a format is named. */
  type: string;
}

const TYPES = ['f32', 'f16', 'bf16', ...Object.keys(GGML_TYPES)];

/** C++ takes these in a character class, and JavaScript does not. */
const CLASSES = { '[:digit:]': '0-9', '[:alpha:]': 'a-z', '[:lower:]': 'a-z', '[:alnum:]': 'a-z0-9' };

/** `source` is where the entry comes from. As in llama-quantize, all of it is put in lower case first. */
export function parseTypeRule(entry: string, source: string): TypeRule {
  const refuse = (cause: string): Error => badInput(`${source}: "${entry.slice(0, 200)}" ${cause}`);
  const [, text, type] = /^([^=]+)=(.+)$/.exec(entry.toLowerCase()) ?? [];
  if (!text || !type)
    throw refuse('is not PATTERN=TYPE. Write entries such as ffn_down=q6_k, with no spaces and no comments.');
  if (!TYPES.includes(type))
    throw refuse(`names no GGUF type.${didYouMean(type, TYPES)} A mix such as q4_k_m is not one.`);
  const spelled = Object.entries(CLASSES).reduce((own, [name, range]) => own.replaceAll(name, range), text);
  if (/\[:\w+:]/.test(spelled))
    throw refuse('has a character class that Quantlens lacks. List its characters.');
  try {
    return { entry, pattern: new RegExp(spelled), type };
  } catch (error) {
    throw refuse(`has a faulty pattern (${(error as Error).message}). Mend it.`);
  }
}

export const typeInList = (rules: readonly TypeRule[], name: string): string | undefined =>
  rules.find(({ pattern }) => pattern.test(name))?.type;

/** A name may hold no capital, space or `=` as it is. */
const escaped = (name: string): string =>
  name.replace(/[^a-z0-9_]/g, (character) =>
    character === '.' ? '\\.' : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );

/** Entries that match these names and no others. The layers in which a tensor has one type share an entry. */
export function entriesFor(types: ReadonlyMap<string, string>): string[] {
  const tensors = [...types].map(([name, type]) => {
    const [, layer, rest = name] = /^blk\.(\d+)\.(.*)$/.exec(name) ?? [];
    return { layer, ending: `${escaped(rest)}$=${type}` };
  });
  return groups(tensors, ({ layer, ending }) => (layer ? `blk.${ending}` : ending)).flatMap(([, alike]) => {
    const layers = alike.flatMap(({ layer }) => layer ?? []);
    const start = layers.length > 0 ? `blk\\.(${layers.join('|')})\\.` : '';
    return alike.slice(0, 1).map(({ ending }) => `^${start}${ending}`);
  });
}
