/** Listing and editing a GGUF's metadata. */

import { badUsage } from './errors';
import type { Problem } from './inspection';
import type { Destination } from './jobs';
import { plural } from './wording';

const SCALAR_TYPES = [
  'string',
  'bool',
  'uint8',
  'int8',
  'uint16',
  'int16',
  'uint32',
  'int32',
  'uint64',
  'int64',
  'float32',
  'float64',
] as const;

export type ScalarType = (typeof SCALAR_TYPES)[number];
export type ValueType = ScalarType | `${ScalarType}[]`;

export const VALUE_TYPES: ValueType[] = [
  ...SCALAR_TYPES,
  ...SCALAR_TYPES.map((type) => `${type}[]` as const),
];

export interface Assignment {
  /** A key, or `KEY[INDEX]` for one item of an array. */
  key: string;
  type?: ValueType;
  /** A string as it is, and an array as JSON. */
  value: string;
}

export interface MetadataEdits {
  set?: Assignment[];
  remove?: string[];
  /** For a template that uses more of Jinja than our renderer has. */
  allowUnrendered?: boolean;
}

/** JSON, in a file or as it is typed. With neither, the sample conversation. */
export interface ConversationChoice {
  file?: string;
  text?: string;
}

/** Without `out`, the edits are only checked. */
export interface MetadataRequest extends MetadataEdits, Partial<Destination> {
  path: string;
  preview?: ConversationChoice;
}

export interface ShownValue {
  /** GGUF also has arrays of arrays, which can be kept or removed but not set. */
  type: ValueType | 'array[]';
  /** In the form that sets it, unless it `isAbridged`. */
  value: string;
  isAbridged?: boolean;
  /** Of an array. */
  length?: number;
  /** The text of the token whose id this is. */
  token?: string;
}

export interface MetadataEntry extends ShownValue {
  key: string;
  /** Why it cannot be edited. */
  lock?: string;
}

export interface MetadataChange {
  key: string;
  before?: ShownValue;
  after?: ShownValue;
}

export interface MetadataProblem extends Problem {
  key?: string;
}

/** A run of text, or one special token with its id. */
export interface Piece {
  text: string;
  token?: number;
}

export interface ChatPreview {
  /** The template's. */
  key: string;
  text: string;
  pieces: Piece[];
  /** How the sample conversation was changed to suit the template. */
  note?: string;
}

export interface MetadataReport {
  name: string;
  path: string;
  files: string[];
  bytes: number;
  tensors: number;
  /** With the edits that could be made. */
  metadata: MetadataEntry[];
  changes: MetadataChange[];
  /** If they were asked for: one for each template that renders. */
  previews?: ChatPreview[];
  written?: string[];
  problems: MetadataProblem[];
}

export const DEFAULT_TEMPLATE = 'default';
export const TEMPLATE_KEY = 'tokenizer.chat_template';

export const isTemplateKey = (key: string): boolean =>
  key === TEMPLATE_KEY || key.startsWith(`${TEMPLATE_KEY}.`);

/** The converter puts an underscore for whatever is not a letter or a digit. */
export const templateKey = (name: string): string =>
  name === DEFAULT_TEMPLATE ? TEMPLATE_KEY : `${TEMPLATE_KEY}.${name.replace(/\W/g, '_')}`;

export const templateName = (key: string): string => key.slice(TEMPLATE_KEY.length + 1) || DEFAULT_TEMPLATE;

export const SAMPLE_MESSAGES = [
  { role: 'system', content: 'You are a helpful assistant.' },
  { role: 'user', content: 'How many bits are in a byte?' },
  { role: 'assistant', content: 'There are eight.' },
  { role: 'user', content: 'And in a nibble?' },
];

/** From `KEY=VALUE` or `KEY:TYPE=VALUE`. */
export function parseAssignment(text: string): Assignment {
  const [, key, stated, value] = /^([^=]+?)(?::([^=:]*))?=(.*)$/s.exec(text) ?? [];
  if (key === undefined || value === undefined)
    throw badUsage(`--set ${text} is neither KEY=VALUE nor KEY:TYPE=VALUE.`);
  const type = VALUE_TYPES.find((known) => known === stated);
  if (stated !== undefined && !type)
    throw badUsage(
      `--set ${key}: "${stated}" is not a type. The types are ${SCALAR_TYPES.join(', ')}, and arrays such as string[].`,
    );
  if (!type && OVERRIDE_PREFIX.test(value))
    throw badUsage(
      `--set ${text} has a type in its value, as llama.cpp's --override-kv does. Write ${key}=${value.replace(OVERRIDE_PREFIX, '')}, or ${key}:string=${value} for that very text.`,
    );
  return { key, type, value };
}

const OVERRIDE_PREFIX = /^(int|float|bool|str):/;

/** The reverse of `parseAssignment`. */
export function formatAssignment({ key, type, value }: Assignment): string {
  const stated = type ?? (OVERRIDE_PREFIX.test(value) ? 'string' : undefined);
  return `${key}${stated ? `:${stated}` : ''}=${value}`;
}

/** Where the edited file goes, unless the user says otherwise. A split file keeps its numbering. */
export const editedPath = (path: string): string =>
  path.replace(/(-\d+-of-\d+)?(\.gguf)?$/i, '-edited$1.gguf');

const LONGEST_SUMMARY = 60;

/** On one short line. */
export function summarizeValue({ type, value, token, isAbridged }: ShownValue): string {
  const isText = type === 'string' && !isAbridged;
  const isLong = value.length > LONGEST_SUMMARY;
  const start = isLong ? `${value.slice(0, LONGEST_SUMMARY)}…` : value;
  const remark = token ?? (isText && isLong ? plural(value.length, 'character') : undefined);
  return `${isText ? `"${start.replaceAll('\n', '\\n')}"` : start}${remark === undefined ? '' : ` (${remark})`}`;
}

export function describeChange({ key, before, after }: MetadataChange): string {
  // Two templates mostly start alike.
  if (isTemplateKey(key))
    return [before, after]
      .flatMap((shown) => (shown ? plural(shown.value.length, 'character') : []))
      .join(' → ');
  const isRetyped = before && after && before.type !== after.type;
  const typed = (shown: ShownValue): string =>
    `${isRetyped || !before ? `${shown.type} ` : ''}${summarizeValue(shown)}`;
  return [before, after].flatMap((shown) => (shown ? typed(shown) : [])).join(' → ');
}

export const changeKind = ({ before, after }: MetadataChange): 'added' | 'changed' | 'removed' =>
  !before ? 'added' : after ? 'changed' : 'removed';
