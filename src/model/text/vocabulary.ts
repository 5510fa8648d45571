/** A tokenizer as GGUF and SentencePiece hold it, to and from tokenizer.json. These throw plain errors that say what is amiss. */

import { flatten, splittingOf, SPLITTINGS, type PreTokenizerStep, stepsOf } from './splitting';

export const TOKEN_TYPES = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5, byte: 6 };

/** SentencePiece's stand-in for a space. */
const SPACE = '▁';
const BYTE = /^<0x[0-9A-F]{2}>$/;

export interface Vocabulary {
  tokens: string[];
  types: number[];
  /** For byte-level BPE: its merges, and the name of its splitting. */
  merges?: string[];
  splitting?: string;
  /** For SentencePiece, which merges whichever pair gives the token of highest score. */
  scores?: number[];
  prefixesSpace?: boolean;
}

interface TokenizerJson {
  added_tokens?: { id: number; content: string; special?: boolean }[];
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

export function fromTokenizerJson({
  added_tokens: added = [],
  normalizer,
  pre_tokenizer: splitter,
  model = {},
}: TokenizerJson): Vocabulary {
  if (!model.vocab || !model.merges)
    throw new Error(`it is a ${model.type ?? 'unnamed'} tokenizer, and GGUF holds BPE ones`);
  const [tokens, types]: [string[], number[]] = [[], []];
  const put = (id: number, token: string, type: number): void => {
    if (!(id >= 0 && id < 2 ** 23)) throw new Error(`its token ${token} has the id ${id}`);
    [tokens[id], types[id]] = [token, type];
  };
  for (const [token, id] of Object.entries(model.vocab))
    put(id, token, model.byte_fallback && BYTE.test(token) ? TOKEN_TYPES.byte : TOKEN_TYPES.normal);
  for (const { id, content, special } of added) {
    // Runs of spaces are listed as added, but only merging ever makes them.
    if (special || !content.includes(SPACE) || !tokens[id])
      put(
        id,
        content,
        content === model.unk_token
          ? TOKEN_TYPES.unknown
          : special
            ? TOKEN_TYPES.control
            : TOKEN_TYPES.userDefined,
      );
  }
  const pairs = model.merges.map((merge) => (typeof merge === 'string' ? merge.split(' ') : merge));

  if (model.byte_fallback) {
    const ranks = new Map(pairs.map((pair, rank): [string, number] => [pair.join(''), rank]).reverse());
    const prefixes = ({ type, prepend_scheme: scheme, add_prefix_space: flag }: PreTokenizerStep): boolean =>
      type === 'Prepend' || (type === 'Metaspace' && scheme !== 'never' && flag !== false);
    return {
      tokens,
      types,
      scores: Array.from(tokens, (token) => -(ranks.get(token) ?? pairs.length)),
      prefixesSpace: [normalizer, splitter].flatMap(flatten).some(prefixes),
    };
  }
  const splitting = flatten(normalizer).every(({ type }) => type === 'NFC')
    ? splittingOf(flatten(splitter), !!model.ignore_merges)
    : undefined;
  if (!splitting)
    throw new Error(
      'llama.cpp has no name that Quantlens knows for the way that it normalizes and splits text',
    );
  return { tokens, types, merges: pairs.map((pair) => pair.join(' ')), splitting: splitting.names[0] };
}

export function toTokenizerJson({
  tokens,
  types,
  merges,
  splitting: name,
  scores = [],
  prefixesSpace,
}: Vocabulary): object {
  const vocab = new Map(tokens.map((token, id): [string, number] => [token, id]).reverse());
  const isAdded = (id: number): boolean =>
    [TOKEN_TYPES.unknown, TOKEN_TYPES.control, TOKEN_TYPES.userDefined].includes(types[id] ?? 0);
  const flags = { single_word: false, lstrip: false, rstrip: false, normalized: false };
  const added = tokens.flatMap((content, id) =>
    isAdded(id) ? { id, content, ...flags, special: types[id] !== TOKEN_TYPES.userDefined } : [],
  );
  const common = { version: '1.0', added_tokens: added };
  const model = { type: 'BPE', vocab: Object.fromEntries(vocab) };

  if (merges) {
    const splitting = SPLITTINGS.find(({ names }) => names.includes(name ?? ''));
    if (!splitting)
      throw new Error(`it splits text as "${name ?? 'default'}", which Quantlens does not know`);
    return {
      ...common,
      normalizer: splitting.composes ? { type: 'NFC' } : null,
      pre_tokenizer: { type: 'Sequence', pretokenizers: stepsOf(splitting) },
      decoder: stepsOf(splitting).at(-1),
      model: { ...model, merges, ignore_merges: !!splitting.ignoresMerges },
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
      merges: mergesByScore(tokens, types, scores, vocab),
      byte_fallback: true,
      fuse_unk: true,
      unk_token: tokens[types.indexOf(TOKEN_TYPES.unknown)],
    },
  };
}

/** Every way to make each token of two others, the best tokens first. */
function mergesByScore(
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

/** Fills the gaps, and the rows that an embedding has to spare. */
export function padded(vocabulary: Vocabulary, length: number): Vocabulary {
  const { tokens, types, scores } = vocabulary;
  if (tokens.length > length) throw new Error(`it has ${tokens.length} tokens, and the model has ${length}`);
  const fill = <Item>(items: Item[], spare: (id: number) => Item): Item[] =>
    Array.from({ length }, (_, id) => items[id] ?? spare(id));
  return {
    ...vocabulary,
    tokens: fill(tokens, (id) => `[PAD${id}]`),
    types: fill(types, () => TOKEN_TYPES.unused),
    scores: scores && fill(scores, () => -1e9),
  };
}
