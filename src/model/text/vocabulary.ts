/** A tokenizer as GGUF and SentencePiece hold it, to and from tokenizer.json. These throw plain errors that say what is amiss. */

import type { PostProcessor } from './framing';
import { suitsGemma4 } from './gemma4';
import { flatten, nameSplitting, type PreTokenizerStep, splittingNamed, stepsOf } from './splitting';

export const TOKEN_TYPES = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5, byte: 6 };

/** SentencePiece's stand-in for a space. */
const SPACE = '▁';
const BYTE = /^<0x[0-9A-F]{2}>$/;

/** Added tokens that are control tokens to llama.cpp, though many models do not mark them as special. */
const LOOKS_SPECIAL = /^(<\|.*\|>|<｜.*｜>|<unused.*>|<pad>|<mask>|<2mass>|\[@BOS@\])$/s;
/** As llama.cpp's converter gives them: too low for any merge. */
const ADDED_SCORE = -1000;
const PADDING_SCORE = -10000;

export interface Vocabulary {
  /**
   * As `tokenizer.ggml.model` names it. `gpt2` is byte-level BPE, and `llama` is SentencePiece.
   * `gemma4` has SentencePiece's tokens, and merges.
   */
  kind: 'gpt2' | 'llama' | 'gemma4';
  tokens: string[];
  types: number[];
  /** Pairs with a space between, in the order that they merge. */
  merges?: string[];
  /** For byte-level BPE: the name of its pre-tokenizer. */
  splitting?: string;
  /** For byte-level BPE, where it is known: `ignore_merges` and NFC. They outrank what the name implies. */
  ignoresMerges?: boolean;
  composes?: boolean;
  /** For SentencePiece, which merges whichever pair gives the token of highest score. */
  scores?: number[];
  /** Whether a space is put before the text. */
  prefixesSpace?: boolean;
}

/** A token that is found in the text before the rest is split. */
export interface AddedToken {
  /** Without one, it keeps the id that it has in the vocabulary, or takes the next. */
  id?: number;
  content: string;
  special?: boolean;
}

export interface TokenizerJson {
  added_tokens?: (AddedToken & { id: number })[];
  post_processor?: PostProcessor | null;
  normalizer?: PreTokenizerStep | null;
  pre_tokenizer?: PreTokenizerStep | null;
  model?: {
    type?: string;
    vocab?: Record<string, number>;
    merges?: (string | string[])[];
    byte_fallback?: boolean;
    ignore_merges?: boolean;
    unk_token?: string | null;
  };
}

function checkedId(id: unknown, token: string): number {
  if (typeof id === 'number' && Number.isInteger(id) && id >= 0 && id < 2 ** 23) return id;
  throw new Error(`its token ${token} has the id ${String(id)}`);
}

/** From ids by token. An id that no token has is a hole in both lists. */
export function listTokens(
  ids: Record<string, unknown>,
  hasBytes = false,
): Pick<Vocabulary, 'tokens' | 'types'> {
  const tokens: string[] = [];
  for (const [token, id] of Object.entries(ids)) tokens[checkedId(id, token)] = token;
  const types = tokens.map((token) => (hasBytes && BYTE.test(token) ? TOKEN_TYPES.byte : TOKEN_TYPES.normal));
  return { tokens, types };
}

/** Without its added tokens. */
export function fromTokenizerJson(
  { normalizer, pre_tokenizer: splitter, model = {} }: TokenizerJson,
  modelType = '',
): Vocabulary {
  if (!model.vocab || !model.merges)
    throw new Error(`it is a ${model.type ?? 'unnamed'} tokenizer, and GGUF holds BPE ones`);
  const { tokens, types } = listTokens(model.vocab, model.byte_fallback);
  const pairs = model.merges.map((merge) => (typeof merge === 'string' ? merge.split(' ') : merge));

  if (model.byte_fallback) {
    const prefixes = ({ type, prepend_scheme: scheme, add_prefix_space: flag }: PreTokenizerStep): boolean =>
      type === 'Prepend' || (type === 'Metaspace' && scheme !== 'never' && flag !== false);
    const prefixesSpace = [normalizer, splitter].flatMap(flatten).some(prefixes);
    if (suitsGemma4(modelType, tokens, prefixesSpace)) {
      // Spaces are marked before merging, so a pair that holds one never applies.
      const merges = pairs.filter((pair) => !pair.join('').includes(' ')).map((pair) => pair.join(' '));
      return { kind: 'gemma4', tokens, types, merges, prefixesSpace };
    }
    const ranks = new Map(pairs.map((pair, rank): [string, number] => [pair.join(''), rank]).reverse());
    const scores = tokens.map((token) => -(ranks.get(token) ?? pairs.length));
    return { kind: 'llama', tokens, types, scores, prefixesSpace };
  }
  const normalizers = flatten(normalizer);
  const ignoresMerges = model.ignore_merges === true;
  const splitting = normalizers.every(({ type }) => type === 'NFC')
    ? nameSplitting(flatten(splitter), ignoresMerges, modelType)
    : undefined;
  if (!splitting)
    throw new Error(
      'llama.cpp has no name that Quantlens knows for the way that it normalizes and splits text',
    );
  const merges = pairs.map((pair) => pair.join(' '));
  return { kind: 'gpt2', tokens, types, merges, splitting, ignoresMerges, composes: normalizers.length > 0 };
}

/** Of two added tokens with one id, the later wins. */
export function withAdded(vocabulary: Vocabulary, added: AddedToken[]): Vocabulary {
  const tokens = vocabulary.tokens.slice();
  const types = vocabulary.types.slice();
  const scores = vocabulary.scores?.slice();
  const ids = new Map<string, number>();
  tokens.forEach((token, id) => ids.set(token, id));
  for (const { id: given, content, special } of added) {
    const known = ids.get(content);
    const id =
      known !== undefined && tokens[known] === content ? known : checkedId(given ?? tokens.length, content);
    // A special token that is only named needs no more than to be found whole.
    if (given === undefined && id < tokens.length && types[id] !== TOKEN_TYPES.normal) continue;
    const wasControl = tokens[id] === content && types[id] === TOKEN_TYPES.control;
    const isControl = special === true || wasControl || LOOKS_SPECIAL.test(content);
    // SentencePiece marks spaces before it looks for these, and llama.cpp after.
    const spaced = vocabulary.kind !== 'gpt2' && !isControl ? content.replaceAll(SPACE, ' ') : content;
    tokens[id] = ids.has(spaced) ? content : spaced;
    types[id] = isControl ? TOKEN_TYPES.control : TOKEN_TYPES.userDefined;
    if (scores) scores[id] = ADDED_SCORE;
    ids.set(content, id);
  }
  return { ...vocabulary, tokens, types, scores };
}

/** Whether a token is found whole in the text, and never made by merging. */
export const isAdded = (type?: number): boolean =>
  type === TOKEN_TYPES.unknown || type === TOKEN_TYPES.control || type === TOKEN_TYPES.userDefined;

export const addedTokenJson = ({ id, content, special = false }: AddedToken): object => ({
  id,
  content,
  single_word: false,
  lstrip: false,
  rstrip: false,
  normalized: false,
  special,
});

export function toTokenizerJson({
  kind,
  tokens,
  types,
  merges,
  splitting: name,
  ignoresMerges,
  composes,
  scores = [],
  prefixesSpace,
}: Vocabulary): object {
  const vocab = new Map<string, number>();
  tokens.forEach((token, id) => vocab.set(token, vocab.get(token) ?? id));
  const added = tokens.flatMap((content, id) =>
    isAdded(types[id]) ? addedTokenJson({ id, content, special: types[id] !== TOKEN_TYPES.userDefined }) : [],
  );
  const common = { version: '1.0', added_tokens: added };
  const model = { type: 'BPE', vocab: Object.fromEntries(vocab) };

  if (kind === 'gpt2') {
    const splitting = splittingNamed(name);
    if (!splitting)
      throw new Error(`it splits text as "${name ?? 'default'}", which Quantlens does not know`);
    return {
      ...common,
      normalizer: (composes ?? splitting.composes) ? { type: 'NFC' } : null,
      pre_tokenizer: { type: 'Sequence', pretokenizers: stepsOf(splitting, prefixesSpace) },
      decoder: stepsOf(splitting).at(-1),
      model: { ...model, merges, ignore_merges: ignoresMerges ?? !!splitting.ignoresMerges },
    };
  }
  const replace = (from: string, content: string): object => ({
    type: 'Replace',
    pattern: { String: from },
    content,
  });
  const ifPrefixed = (step: object): object[] => (prefixesSpace ? [step] : []);
  return {
    ...common,
    normalizer: {
      type: 'Sequence',
      normalizers: [...ifPrefixed({ type: 'Prepend', prepend: SPACE }), replace(' ', SPACE)],
    },
    decoder: {
      type: 'Sequence',
      decoders: [
        replace(SPACE, ' '),
        { type: 'ByteFallback' },
        { type: 'Fuse' },
        ...ifPrefixed({ type: 'Strip', content: ' ', start: 1, stop: 0 }),
      ],
    },
    model: {
      ...model,
      merges: merges?.map((pair) => pair.split(' ')) ?? mergesByScore(tokens, types, scores, vocab),
      byte_fallback: true,
      fuse_unk: true,
      unk_token: tokens[types.indexOf(TOKEN_TYPES.unknown)],
    },
  };
}

/** Every way to make each token of two others, the best tokens first. */
export function mergesByScore(
  tokens: string[],
  types: number[],
  scores: number[],
  vocab: Map<string, number>,
): string[][] {
  const ids = [...tokens.keys()]
    .filter((id) => types[id] === TOKEN_TYPES.normal)
    .sort((a, b) => (scores[b] ?? 0) - (scores[a] ?? 0) || a - b);
  return ids.flatMap((id) => {
    const token = tokens[id] ?? '';
    const cuts = Array.from({ length: Math.max(0, token.length - 1) }, (_, cut) => [
      token.slice(0, cut + 1),
      token.slice(cut + 1),
    ]);
    return cuts.filter((pair) => pair.every((piece) => vocab.has(piece)));
  });
}

/** One token for each row of an embedding: holes and spare rows are filled, and tokens past the last are cut. */
export function fitted(vocabulary: Vocabulary, length: number): Vocabulary {
  const { tokens, types, scores } = vocabulary;
  const fill = <Item>(items: Item[], spare: (id: number) => Item): Item[] =>
    Array.from({ length }, (_, id) => items[id] ?? spare(id));
  return {
    ...vocabulary,
    tokens: fill(tokens, (id) => `[PAD${id}]`),
    types: fill(types, () => TOKEN_TYPES.unused),
    scores: scores && fill(scores, () => PADDING_SCORE),
  };
}
