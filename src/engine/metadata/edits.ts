/** Applies edits to a GGUF's metadata. One that cannot be made becomes a problem, and the others still apply. */

import {
  arrayItemAt,
  formatValue,
  parseValue,
  scalarOf,
  typeOf,
  withItem,
} from '../../checkpoint/containers/gguf/literals';
import type { GgufValue } from '../../checkpoint/containers/gguf/values';
import { LIMITS } from '../../checkpoint/limits';
import { badInput, Failure } from '../../protocol/errors';
import {
  type Assignment,
  isTemplateKey,
  type MetadataChange,
  type MetadataEdits,
  type MetadataProblem,
  TEMPLATE_KEY,
  templateName,
  type ValueType,
} from '../../protocol/metadata';
import { didYouMean, plural } from '../../protocol/wording';
import { inferType, isTokenId, knownType, lockOf, TEMPLATE_NAMES_KEY } from './keys';
import { showValue } from './listing';
import { specialTokens, tokensIn, type Values } from './vocabulary';

export interface Edited {
  values: Values;
  changes: MetadataChange[];
  problems: MetadataProblem[];
}

const ITEM = /^(.+)\[(\d+)\]$/;

export function applyEdits(original: Values, { set = [], remove = [] }: MetadataEdits): Edited {
  const values = new Map(original);
  const problems: MetadataProblem[] = [];
  const itemChanges: MetadataChange[] = [];
  const edited = new Set<string>();
  const attempt = (key: string, edit: () => void): void => {
    try {
      const lock = lockOf(key);
      if (lock) throw badInput(`${key} cannot be edited. ${lock}`);
      if (edited.has(key)) throw badInput(`${key} is edited twice. Keep one of the edits.`);
      edited.add(key);
      edit();
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      problems.push({ severity: 'error', key, message: error.message });
    }
  };

  for (const key of remove) attempt(key, () => removeKey(values, key));
  // Token ids come last, so that they can name a token that is renamed in the same edit.
  for (const assignment of set.toSorted((a, b) => Number(isTokenId(a.key)) - Number(isTokenId(b.key))))
    attempt(assignment.key, () => {
      if (ITEM.test(assignment.key)) itemChanges.push(...setItem(values, assignment));
      else setKey(values, assignment);
    });
  const wholeKeys = new Set(edited);
  if (!edited.has(TEMPLATE_NAMES_KEY) && listNamedTemplates(original, values))
    wholeKeys.add(TEMPLATE_NAMES_KEY);
  const changes = [...wholeKeys].flatMap((key) => changeOf(key, original, values));
  return { values, changes: [...changes, ...itemChanges], problems };
}

function existing(values: Values, key: string): GgufValue {
  const value = values.get(key);
  if (value) return value;
  throw badInput(`There is no key ${key}.${didYouMean(key, [...values.keys()])}`);
}

function removeKey(values: Values, key: string): void {
  existing(values, key);
  values.delete(key);
}

function setKey(values: Values, { key, type: stated, value: text }: Assignment): void {
  const old = values.get(key);
  if (!old && !(/^[\w.-]+$/.test(key) && key.length <= LIMITS.nameLength))
    throw badInput(
      `"${key}" cannot be a key. Use letters, digits, underscores and dots, as in general.name.`,
    );
  const type = stated ?? (old ? typeOf(old) : (knownType(key) ?? inferType(text)));
  if (type === 'array[]')
    throw badInput(`${key} is an array of arrays, which cannot be set. Remove it, or state another type.`);
  values.set(key, parseValue(key, type, namesToken(key, type) ? tokenId(values, key, text) : text));
}

const namesToken = (key: string, type: ValueType): boolean => isTokenId(key) && /int\d+$/.test(type);

/** From an id or a token's text. Double quotes mark a text that is all digits. */
function tokenId(values: Values, key: string, text: string): string {
  const tokens = tokensIn(values);
  if (/^\s*[+-]?\d+\s*$/.test(text)) {
    // A projector or an adapter names tokens of a vocabulary that is in another file.
    if (tokens.length === 0 || tokens[Number(text)] !== undefined) return text;
    throw badInput(
      `${key} cannot be ${text}: the vocabulary has ${plural(tokens.length, 'token')}. Give an id from 0 to ${tokens.length - 1}, or a token's text.`,
    );
  }
  const spellings = [text, text.replace(/^"(.+)"$/s, '$1')];
  const id = spellings.map((spelling) => tokens.indexOf(spelling)).find((found) => found >= 0);
  if (id !== undefined) return String(id);
  const hint = didYouMean(text, [...specialTokens(values).keys()]);
  throw badInput(
    `${key} cannot be "${text}": the vocabulary has no such token.${hint || ' Give its id, or its text as tokenizer.ggml.tokens spells it.'}`,
  );
}

function setItem(values: Values, { key: place, type: stated, value: text }: Assignment): MetadataChange[] {
  const key = place.replace(ITEM, '$1');
  const index = Number(place.replace(ITEM, '$2'));
  const array = existing(values, key);
  const type = typeOf(array);
  if (array.length === undefined || type === 'array[]')
    throw badInput(`${key} is of type ${type}, so it has no item to set. Set the whole key.`);
  if (index >= array.length)
    throw badInput(
      `${key} has ${plural(array.length, 'item')}, counted from 0, so there is no item ${index}.`,
    );
  const scalar = scalarOf(type);
  if (stated && stated !== scalar) throw badInput(`The items of ${key} are all ${scalar}. State no type.`);
  const before = arrayItemAt(array, scalar, index);
  const after = parseValue(place, scalar, text);
  if (before.encoded.equals(after.encoded)) return [];
  values.set(key, withItem(array, scalar, index, after));
  return [
    {
      key: place,
      before: { type: scalar, value: formatValue(before) },
      after: { type: scalar, value: formatValue(after) },
    },
  ];
}

/** Keeps the list of named templates in step with their keys, and says whether it had to. */
function listNamedTemplates(original: Values, values: Values): boolean {
  const namesIn = (own: Values): string =>
    JSON.stringify(
      [...own.keys()].filter((key) => isTemplateKey(key) && key !== TEMPLATE_KEY).map(templateName),
    );
  const names = namesIn(values);
  if (names === namesIn(original)) return false;
  if (names === '[]') values.delete(TEMPLATE_NAMES_KEY);
  else values.set(TEMPLATE_NAMES_KEY, parseValue(TEMPLATE_NAMES_KEY, 'string[]', names));
  return true;
}

function changeOf(key: string, original: Values, values: Values): MetadataChange[] {
  const before = original.get(key);
  const after = values.get(key);
  const isSame = before && after ? before.encoded.equals(after.encoded) : before === after;
  if (isSame) return [];
  return [
    {
      key,
      before: before && showValue(key, before, original),
      after: after && showValue(key, after, values),
    },
  ];
}
