/** What llama.cpp expects of a key. */

import { DECIMAL, splitArray } from '../../checkpoint/containers/gguf/literals';
import { isTemplateKey, type ScalarType, type ValueType } from '../../protocol/metadata';

export const TOKENS_KEY = 'tokenizer.ggml.tokens';
export const TOKEN_TYPES_KEY = 'tokenizer.ggml.token_type';
export const SCORES_KEY = 'tokenizer.ggml.scores';
export const TEMPLATE_NAMES_KEY = 'tokenizer.chat_templates';

export const isTokenId = (key: string): boolean => key.endsWith('_token_id');

/** Why a key cannot be edited, if it cannot. */
export function lockOf(key: string): string | undefined {
  if (key === 'general.alignment') return 'The place of every tensor depends on it.';
  if (key.startsWith('split.'))
    return 'It says how the tensors are spread over files; llama-gguf-split changes that.';
  return undefined;
}

/** Editing one of these mends a file that was converted wrongly, and breaks any other. */
export const describesTensors = (key: string): boolean =>
  /^general\.architecture$|\.(block_count|vocab_size|expert_count|head_count(_kv)?|(embedding|key|value|\w*feed_forward)_length)$/.test(
    key,
  );

export const isRequired = (key: string): boolean =>
  /^tokenizer\.ggml\.(model|tokens|merges)$|\.(context_length|layer_norm(_rms)?_epsilon)$/.test(key);

/** llama.cpp refuses a value of another type than it expects, so `rope.freq_base=1000000` must not become an integer. The first match counts. */
const KNOWN_TYPES: [RegExp, ValueType][] = [
  [/_token_id$|^general\.(file_type|quantization_version|\w+\.count)$/, 'uint32'],
  [/^general\.(tags|languages)$|^tokenizer\.(chat_templates|ggml\.(tokens|merges))$/, 'string[]'],
  [/^tokenizer\.ggml\.(token_type|suppress_tokens)$/, 'int32[]'],
  [/^tokenizer\.ggml\.scores$|\.image_(mean|std)$/, 'float32[]'],
  [/^general\.sampling\.(top_k|mirostat|penalty_last_n)$/, 'int32'],
  [/^general\.sampling\.(?!sequence$)/, 'float32'],
  [/^general\.|^tokenizer\.ggml\.(model|pre)$|\.rope\.scaling\.type$/, 'string'],
  [/^tokenizer\.ggml\.(add_|remove_|normalizer\.)|\.(causal|finetuned)$/, 'bool'],
  [/\.(context_length|original_context_length|sliding_window|block_count)$/, 'uint32'],
  [
    /\.rope\.scaling\.|freq_base(_swa)?$|(epsilon|softcapping|clamp_kqv|alibi_bias|_beta|gain|bound)$/,
    'float32',
  ],
  [/(?<!sparsity)[._]scale$/, 'float32'],
];

export function knownType(key: string): ValueType | undefined {
  return isTemplateKey(key) ? 'string' : KNOWN_TYPES.find(([pattern]) => pattern.test(key))?.[1];
}

/** The usual type for such literals. Nothing, if they are neither all numbers nor all booleans. */
function literalType(items: string[], isArray: boolean): ScalarType | undefined {
  if (items.every((item) => /^(true|false)$/.test(item))) return 'bool';
  if (!items.every((item) => DECIMAL.test(item))) return undefined;
  if (items.some((item) => /[.e]/i.test(item))) return 'float32';
  const numbers = items.map(Number);
  // The converter writes arrays of integers as signed, and single ones as unsigned.
  if (isArray || numbers.some((number) => number < 0))
    return numbers.every((number) => number === (number | 0)) ? 'int32' : 'int64';
  return numbers.every((number) => number < 2 ** 32) ? 'uint32' : 'uint64';
}

/** For a key that llama.cpp gives no type. */
export function inferType(text: string): ValueType {
  if (splitArray(text, true)) return 'string[]';
  const items = splitArray(text, false);
  const scalar = literalType(items ?? [text], !!items);
  if (!scalar) return 'string';
  return items ? `${scalar}[]` : scalar;
}
