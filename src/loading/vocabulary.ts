/** A model's vocabulary, in whichever way it was saved. A file that is no vocabulary gives a plain error that says why. */

import type { Checkpoint, Json } from '../checkpoint/checkpoint';
import { companionJson, companionText, type WithCompanions } from '../checkpoint/companions';
import { isJsonObject, parsePythonJson } from '../checkpoint/files';
import { type Framing, framingOf } from '../model/text/framing';
import { fromTekken, fromTiktoken, isTiktoken } from '../model/text/ranks';
import { fromSentencePiece } from '../model/text/sentencepiece';
import {
  type AddedToken,
  addedTokenJson,
  fromTokenizerJson,
  listTokens,
  TOKEN_TYPES,
  type TokenizerJson,
  toTokenizerJson,
  type Vocabulary,
  withAdded,
} from '../model/text/vocabulary';
import type { TokenizerSettings } from './tokenizer-settings';

type Source = WithCompanions & Pick<Checkpoint, 'config'>;

/** In order of preference. */
const FILES = [
  /^tokenizer\.json$/,
  /^tekken\.json$/,
  /^tokenizer\.model(\.v\w+)?$/,
  /^tiktoken\.model$/,
  /^vocab\.json$/,
];

/** vocab.json does not say how text is split. The tokenizer's class does, or failing that the model's type. */
const SPLITTING_BY_CLASS: [RegExp, string][] = [
  [/^qwen3_5/i, 'qwen35'],
  [/^qwen[23]/i, 'qwen2'],
  [/^(gpt2|gpt_?neo|gptj|gpt_bigcode|opt$|codegen|roberta|bart)/i, 'gpt-2'],
];

export function tokenizerFileOf({ companions }: WithCompanions): string | undefined {
  return FILES.flatMap((pattern) => companions.names.filter((name) => pattern.test(name)))[0];
}

/** With its added tokens. Only tokenizer.json has a framing. */
export async function readVocabulary(
  model: Source,
  settings: TokenizerSettings,
): Promise<{ vocabulary: Vocabulary; framing?: Framing }> {
  const document: TokenizerJson | undefined = await companionJson(model, 'tokenizer.json');
  if (!document) return { vocabulary: (await readOlderForm(model, settings))() };

  const listed = fromTokenizerJson(document, modelTypeOf(model));
  const added = [...(document.added_tokens ?? []), ...settings.added];
  const pieces = listed.scores && (await samePieces(model, listed));
  // tokenizer.json lists runs of spaces as added, but there only merging ever makes them.
  const isMerged = ({ id, content, special }: AddedToken): boolean =>
    !special && content.includes('▁') && id !== undefined && listed.tokens[id] === content;
  return {
    vocabulary: pieces
      ? withPieces({ ...pieces, prefixesSpace: listed.prefixesSpace }, added)
      : withAdded(
          listed,
          added.filter((token) => !isMerged(token)),
        ),
    framing: framingOf(document.post_processor),
  };
}

export const modelTypeOf = ({ config }: Source): string =>
  typeof config?.model_type === 'string' ? config.model_type : '';

/** tokenizer.model has the true scores, unless it is left over from another vocabulary. */
async function samePieces(model: Source, { tokens }: Vocabulary): Promise<Vocabulary | undefined> {
  try {
    const bytes = await model.companions.read('tokenizer.model');
    const pieces = bytes && fromSentencePiece(Buffer.from(bytes));
    const isSame =
      pieces?.tokens.length === tokens.length &&
      pieces.tokens.every((piece, id) => piece === tokens[id] || pieces.types[id] !== TOKEN_TYPES.normal);
    return isSame ? pieces : undefined;
  } catch {
    // transformers does not open it either, when there is a tokenizer.json.
    return undefined;
  }
}

/** SentencePiece's user-defined symbols are added tokens, though no other file may list them. */
function withPieces(pieces: Vocabulary, added: AddedToken[]): Vocabulary {
  const listed = new Set(added.map(({ id }) => id));
  const symbols = pieces.tokens.flatMap((content, id) =>
    pieces.types[id] === TOKEN_TYPES.userDefined && !listed.has(id) ? { id, content } : [],
  );
  return withAdded(pieces, [...symbols, ...added]);
}

/** Reads the files now, and leaves the work on them for when it is needed. */
async function readOlderForm(model: Source, settings: TokenizerSettings): Promise<() => Vocabulary> {
  const { config, added } = settings;
  const name = tokenizerFileOf(model);
  if (name === 'vocab.json') return readByteLevel(model, settings);
  const tekken = name === 'tekken.json' && (await companionJson(model, name));
  if (tekken) return () => withAdded(fromTekken(tekken), added);

  const read = name && (await model.companions.read(name));
  if (!read)
    throw new Error('there is no tokenizer.json or tokenizer.model, and no vocab.json or tekken.json');
  const bytes = Buffer.from(read);
  if (isTiktoken(bytes)) {
    const splitting = tiktokenSplitting(config);
    if (!splitting) throw new Error(`the model's own Python code says how to split text for ${name}`);
    return () => withAdded(fromTiktoken(bytes.toString(), splitting), added);
  }
  return () => {
    const pieces = fromSentencePiece(bytes);
    const stated = config.add_prefix_space;
    return withPieces(typeof stated === 'boolean' ? { ...pieces, prefixesSpace: stated } : pieces, added);
  };
}

/** transformers takes Llama 3's pattern, unless the model brings its own code. Of such code, Kimi's is known. */
function tiktokenSplitting({ auto_map: code }: Json): string | undefined {
  if (!code) return 'llama-bpe';
  return JSON.stringify(code).includes('tokenization_kimi.') ? 'kimi-k2' : undefined;
}

async function readByteLevel(model: Source, { config, added }: TokenizerSettings): Promise<() => Vocabulary> {
  const ids = await companionJson(model, 'vocab.json');
  const merges = await companionText(model, 'merges.txt');
  if (!ids || merges === undefined) throw new Error('vocab.json has no merges.txt beside it');
  const kind = typeof config.tokenizer_class === 'string' ? config.tokenizer_class : modelTypeOf(model);
  const splitting = SPLITTING_BY_CLASS.find(([pattern]) => pattern.test(kind))?.[1];
  if (!splitting)
    throw new Error(`there is no tokenizer.json, and Quantlens does not know how "${kind}" splits text`);
  // These classes take it for a special token without being told.
  const usual = '<|endoftext|>' in ids ? [{ content: '<|endoftext|>', special: true }] : [];
  return () => {
    const lines = merges.split(/\r?\n/).filter((line) => line && !line.startsWith('#version'));
    const prefixesSpace = config.add_prefix_space === true;
    return withAdded({ kind: 'gpt2', ...listTokens(ids), merges: lines, splitting, prefixesSpace }, [
      ...added,
      ...usual,
    ]);
  };
}

/** A way to the text of a tokenizer.json that has every added token. */
export async function tokenizerJsonOf(model: Source, settings: TokenizerSettings): Promise<() => string> {
  const text = await companionText(model, 'tokenizer.json');
  if (text !== undefined) return () => completed(text, settings.added);
  const vocabulary = await readOlderForm(model, settings);
  return () => {
    const own = vocabulary();
    return JSON.stringify({ ...toTokenizerJson(own), ...(own.scores && spacing(own, settings)) });
  };
}

/** llama.cpp puts a space after every added token. transformers does in legacy mode, and never doubles one. */
function spacing({ prefixesSpace }: Vocabulary, { config }: TokenizerSettings): object {
  const where = config.legacy === true ? 'always' : 'first';
  return {
    normalizer: null,
    pre_tokenizer: {
      type: 'Metaspace',
      replacement: '▁',
      prepend_scheme: prefixesSpace ? where : 'never',
      split: false,
    },
  };
}

/** Tokens that were added by editing tokenizer_config.json, as Qwen's `<think>` was, are not in tokenizer.json. */
function completed(text: string, added: AddedToken[]): string {
  // A scan, since the file has tens of megabytes, and nearly always lacks nothing.
  const contents = text.matchAll(/"content":\s*("[^"\\]*(?:\\.[^"\\]*)*")/g);
  const present = new Set(Array.from(contents, ([, quoted]): unknown => JSON.parse(String(quoted))));
  const absent = added.filter(({ content }) => !present.has(content));
  if (absent.length === 0) return text;

  const document = parsePythonJson(text) as TokenizerJson;
  const vocab = document.model?.vocab;
  if (!isJsonObject(vocab)) return text;
  const listed = document.added_tokens ?? [];
  const { tokens } = withAdded({ kind: 'gpt2', ...listTokens(vocab) }, [...listed, ...absent]);
  // The library takes an added token's id from the vocabulary, and would number the others anew.
  const ids = new Map<string, number>();
  tokens.forEach((token, id) => ids.set(token, id));
  const all = new Map([...absent, ...listed].map((token) => [token.content, token]));
  return JSON.stringify({
    ...document,
    added_tokens: [...all.values()]
      .filter(({ content }) => ids.has(content))
      .map((token) => ({ ...addedTokenJson(token), ...token, id: ids.get(token.content) })),
    model: { ...document.model, vocab: Object.fromEntries(ids) },
  });
}

/** Tokens and their types alone, which even a tokenizer that no GGUF can hold has. */
export async function readTokens(
  model: Source,
  settings: TokenizerSettings,
): Promise<Pick<Vocabulary, 'tokens' | 'types'>> {
  const document: TokenizerJson | undefined = await companionJson(model, 'tokenizer.json');
  if (!document) return (await readOlderForm(model, settings))();
  const vocab = document.model?.vocab;
  return withAdded({ kind: 'gpt2', ...listTokens(isJsonObject(vocab) ? vocab : {}) }, [
    ...(document.added_tokens ?? []),
    ...settings.added,
  ]);
}
