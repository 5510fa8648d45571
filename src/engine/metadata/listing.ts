/** Metadata as it is shown. */

import { formatValue, typeOf } from '../../checkpoint/containers/gguf/literals';
import type { GgufValue } from '../../checkpoint/containers/gguf/values';
import { isTemplateKey, type MetadataEntry, type ShownValue } from '../../protocol/metadata';
import { formatBytes, plural } from '../../protocol/wording';
import { isTokenId, lockOf } from './keys';
import { tokenNamedBy, type Values } from './vocabulary';

/** An array with an item for each layer is shown whole, and a vocabulary is not. */
const LONGEST_ARRAY = 256;
/** Some files hold a whole tokenizer.json as one string. */
const LARGEST_VALUE_BYTES = 2 ** 16;

export function showValue(key: string, value: GgufValue, values: Values): ShownValue {
  const { length, encoded } = value;
  const type = typeOf(value);
  const isLarge = encoded.length > LARGEST_VALUE_BYTES && !isTemplateKey(key);
  if (isLarge || (length ?? 0) > LONGEST_ARRAY) {
    const summary = length === undefined ? `${formatBytes(encoded.length)} of text` : plural(length, 'item');
    return { type, value: summary, isAbridged: true, length };
  }
  const token = isTokenId(key) ? tokenNamedBy(values, key) : undefined;
  return { type, value: formatValue(value), length, token };
}

export const listValues = (values: Values): MetadataEntry[] =>
  [...values].map(([key, value]) => ({ key, ...showValue(key, value, values), lock: lockOf(key) }));
