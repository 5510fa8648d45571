/** A model's tokenizer, its special tokens and its chat templates, as GGUF's metadata. */

import type { Json } from '../../checkpoint/checkpoint';
import type { Metadata } from '../../checkpoint/containers/gguf/values';
import { parseJson } from '../../checkpoint/files';
import { SPECIAL } from '../../loading/gguf-tokenizer';
import type { Model } from '../../loading/model';
import { tokenizerSettings } from '../../loading/text';
import { fromSentencePiece } from '../../model/text/sentencepiece';
import { fromTokenizerJson, padded, type Vocabulary } from '../../model/text/vocabulary';
import { report } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';

interface Embedding {
  /** Its rows. */
  vocabulary: number;
  /** A token that the family puts before every text. */
  bos?: number;
}

export async function describeTokenizer(
  model: Model,
  embedding: Embedding,
): Promise<{ metadata: Metadata; problems: Problem[] }> {
  try {
    return { metadata: await tokenizerMetadata(model, embedding), problems: [] };
  } catch (error) {
    const message = `The tokenizer of ${model.path} cannot go into a GGUF: ${report(error).message}. Write a model folder instead.`;
    return { metadata: {}, problems: [{ severity: 'error', message }] };
  }
}

async function tokenizerMetadata(model: Model, { vocabulary: size, bos }: Embedding): Promise<Metadata> {
  const [json, pieces] = [
    await model.companions.read('tokenizer.json'),
    await model.companions.read('tokenizer.model'),
  ];
  if (!json && !pieces) throw new Error('there is no tokenizer.json or tokenizer.model');
  const document = json && parseJson(json, 'tokenizer.json');
  const vocabulary = document ? fromTokenizerJson(document) : fromSentencePiece(Buffer.from(pieces ?? []));
  const addsBos =
    document &&
    (bos !== undefined ||
      /"single":\[\{"SpecialToken"/.test(JSON.stringify(document.post_processor ?? null)));
  return vocabularyMetadata(
    padded(vocabulary, size),
    { add_bos_token: addsBos, ...(await tokenizerSettings(model)) },
    model.config ?? {},
  );
}

function vocabularyMetadata(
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
