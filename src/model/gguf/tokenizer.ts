/** A tokenizer, its special tokens and its chat template, to and from GGUF's metadata. */

import { TOKEN_TYPES, type Vocabulary } from '../text/vocabulary';
import type { Metadata } from '../../runtimes/llama-cpp/metadata';

type Json = Record<string, unknown>;

/** By their keys in tokenizer_config.json, and in GGUF. */
const SPECIAL = { bos: 'bos', eos: 'eos', unk: 'unknown', pad: 'padding' };

export function describeTokenizer(
  { tokens, types, merges, splitting, scores, prefixesSpace }: Vocabulary,
  settings: Json,
  config: Json,
): Metadata {
  const idOf = (key: string): number | undefined => {
    const token = settings[`${key}_token`];
    const named = tokens.indexOf(((token as { content?: string } | null)?.content ?? token) as string);
    const id = named >= 0 ? named : [config[`${key}_token_id`]].flat()[0];
    return typeof id === 'number' && id >= 0 && id < tokens.length ? id : undefined;
  };
  const own: Metadata = {
    model: merges ? 'gpt2' : 'llama',
    pre: splitting ?? 'default',
    tokens,
    token_type: Int32Array.from(types),
    merges,
    scores: scores && Float32Array.from(scores),
    add_space_prefix: prefixesSpace,
    add_bos_token: typeof settings.add_bos_token === 'boolean' ? settings.add_bos_token : undefined,
    ...Object.fromEntries(Object.entries(SPECIAL).map(([key, name]) => [`${name}_token_id`, idOf(key)])),
  };
  const prefixed = Object.entries(own).map(([key, value]) => [`tokenizer.ggml.${key}`, value] as const);
  return {
    ...Object.fromEntries(prefixed),
    'tokenizer.chat_template':
      typeof settings.chat_template === 'string' ? settings.chat_template : undefined,
  };
}

const listOf = <Item>(value: unknown, type: string): Item[] | undefined =>
  Array.isArray(value) && value.every((item) => typeof item === type) ? (value as Item[]) : undefined;

export function vocabularyOfGguf(value: (key: string) => unknown): Vocabulary {
  const read = (key: string): unknown => value(`tokenizer.ggml.${key}`);
  const [model, tokens = []] = [String(read('model')), listOf<string>(read('tokens'), 'string')];
  const common = {
    tokens,
    types: listOf<number>(read('token_type'), 'number') ?? tokens.map(() => TOKEN_TYPES.normal),
  };
  if (model === 'gpt2')
    return {
      ...common,
      merges: listOf(read('merges'), 'string') ?? [],
      splitting: read('pre') as string | undefined,
    };
  if (model === 'llama')
    return {
      ...common,
      scores: listOf(read('scores'), 'number'),
      prefixesSpace: read('add_space_prefix') !== false,
    };
  throw new Error(`it is of the kind "${model}", and Quantlens knows "gpt2" and "llama"`);
}

/** A tokenizer_config.json. */
export function settingsOfGguf(value: (key: string) => unknown): Json {
  const tokens = listOf<string>(value('tokenizer.ggml.tokens'), 'string');
  return {
    tokenizer_class: 'PreTrainedTokenizerFast',
    ...Object.fromEntries(
      Object.entries(SPECIAL).map(([key, name]) => [
        `${key}_token`,
        tokens?.[Number(value(`tokenizer.ggml.${name}_token_id`))],
      ]),
    ),
    add_bos_token: value('tokenizer.ggml.add_bos_token'),
    chat_template: value('tokenizer.chat_template'),
  };
}
