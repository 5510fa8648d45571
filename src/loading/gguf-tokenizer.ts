/** A GGUF's tokenizer, as the files that a model folder has. */

import type { Json } from '../checkpoint/checkpoint';
import { TOKEN_TYPES, type Vocabulary } from '../model/text/vocabulary';

/** By their keys in tokenizer_config.json, and in GGUF. */
export const SPECIAL = { bos: 'bos', eos: 'eos', unk: 'unknown', pad: 'padding' };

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
