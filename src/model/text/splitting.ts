/** GGUF stores a name for the way that text is split before merging, where tokenizer.json spells it out. */

const CONTRACTIONS = "(?i:'s|'t|'re|'ve|'m|'ll|'d)";
const LEAD = String.raw`[^\r\n\p{L}\p{N}]?`;

const SPACES = String.raw`\s*[\r\n]+|\s+(?!\S)|\s+`;
const ASCII_PUNCTUATION = '[!"#$%&\'()*+,\\-./:;<=>?@\\[\\\\\\]^_`{|}~]';

const pattern = (words: string, digits: string, trailing = ''): string =>
  String.raw`${words}|\p{N}${digits}| ?[^\s\p{L}\p{N}]+[\r\n${trailing}]*|${SPACES}`;
const PLAIN_WORDS = String.raw`${CONTRACTIONS}|${LEAD}\p{L}+`;
function casedWords(ending: string, narrowing = ''): string {
  const upper = String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}${narrowing}]`;
  const lower = String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}${narrowing}]`;
  return `${LEAD}${upper}*${lower}+${ending}|${LEAD}${upper}+${lower}*${ending}`;
}
const KIMI_WORDS = String.raw`[\p{Han}]+|${casedWords(`${CONTRACTIONS}?`, String.raw`&&[^\p{Han}]`)}`;

/** Other ways to write parts of these patterns, such as tiktoken's and LFM2.5's, which match the same text. */
const RESPELLINGS: [string | RegExp, string][] = [
  ['\r', '\\r'],
  ['\n', '\\n'],
  ["'(?i:[sdmt]|ll|ve|re)", CONTRACTIONS],
  [String.raw`${LEAD}+\p{L}+`, String.raw`${LEAD}\p{L}+`],
  [String.raw`\p{N}]++[`, String.raw`\p{N}]+[`],
  [String.raw`|\s*[\r\n]|`, String.raw`|\s*[\r\n]+|`],
  [/\(\?!\\S\)\|\\s$/g, String.raw`(?!\S)|\s+`],
];

interface Splitting {
  /** The first is the one that is written, unless the model's type has its own. */
  names: string[];
  /** Applied in turn. Without any, GPT-2's pattern applies. */
  patterns?: string[];
  splitsDigits?: boolean;
  /** A word that is a token is taken whole, whatever the merges would make of it. */
  ignoresMerges?: boolean;
  /** Accents are composed first (NFC). llama.cpp does not do it, but the models that have this name do. */
  composes?: boolean;
  /** Whether llama.cpp puts a BOS first where a GGUF does not say. */
  addsBos?: boolean;
}

const SPLITTINGS: Splitting[] = [
  { names: ['gpt-2', 'phi-2', 'olmo', 'mpt', 'jais', 'gigachat', 'exaone4'] },
  { names: ['smollm', 'starcoder', 'refact', 'command-r', 'codeshell', 'minerva-7b'], splitsDigits: true },
  {
    names: ['llama-bpe', 'llama3', 'llama-v3', 'falcon3', 'falcon-h1', 'pixtral', 'lfm2'],
    patterns: [pattern(PLAIN_WORDS, '{1,3}')],
    ignoresMerges: true,
    addsBos: true,
  },
  { names: ['smaug-bpe', 'dbrx', 'glm4', 'chatglm-bpe'], patterns: [pattern(PLAIN_WORDS, '{1,3}')] },
  {
    names: ['qwen2', 'deepseek-r1-qwen', 'stablelm2', 'megrez'],
    patterns: [pattern(PLAIN_WORDS, '')],
    composes: true,
  },
  {
    names: ['qwen35'],
    patterns: [
      String.raw`${CONTRACTIONS}|${LEAD}[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|${SPACES}`,
    ],
    composes: true,
  },
  { names: ['tekken'], patterns: [pattern(casedWords(''), '', '/')], ignoresMerges: true, addsBos: true },
  {
    names: ['gpt-4o', 'llama4', 'minimax-m2'],
    patterns: [pattern(casedWords(`${CONTRACTIONS}?`), '{1,3}', '/')],
  },
  { names: ['kimi-k2'], patterns: [pattern(KIMI_WORDS, '{1,3}')] },
  {
    names: ['deepseek-v3', 'hunyuan-dense'],
    patterns: [
      String.raw`\p{N}{1,3}`,
      '[\u4e00-\u9fa5\u3040-\u309f\u30a0-\u30ff]+',
      String.raw`${ASCII_PUNCTUATION}[A-Za-z]+|[^\r\n\p{L}\p{P}\p{S}]?[\p{L}\p{M}]+| ?[\p{P}\p{S}]+[\r\n]*|${SPACES}`,
    ],
  },
];

/** These share a pattern with others, so only the `model_type` tells them apart. */
const MODEL_TYPES: Record<string, RegExp> = {
  dbrx: /^(dbrx|granite)/,
  refact: /^granite/,
  glm4: /^(chat)?glm/,
  lfm2: /^lfm2/,
  'minimax-m2': /^minimax/,
};

export const splittingNamed = (name?: string): Splitting | undefined =>
  SPLITTINGS.find(({ names }) => name !== undefined && names.includes(name));

export interface PreTokenizerStep {
  type?: string;
  pretokenizers?: PreTokenizerStep[];
  normalizers?: PreTokenizerStep[];
  pattern?: { Regex?: string; String?: string };
  behavior?: string;
  invert?: boolean;
  use_regex?: boolean;
  add_prefix_space?: boolean;
  trim_offsets?: boolean;
  individual_digits?: boolean;
  prepend_scheme?: string;
}

export const flatten = (step?: PreTokenizerStep | null): PreTokenizerStep[] =>
  step ? ((step.pretokenizers ?? step.normalizers)?.flatMap(flatten) ?? [step]) : [];

export function stepsOf(
  { patterns = [], splitsDigits }: Omit<Splitting, 'names'>,
  prefixesSpace = false,
): PreTokenizerStep[] {
  return [
    ...(splitsDigits ? [{ type: 'Digits', individual_digits: true }] : []),
    ...patterns.map((Regex) => ({ type: 'Split', pattern: { Regex }, behavior: 'Isolated', invert: false })),
    {
      type: 'ByteLevel',
      add_prefix_space: prefixesSpace,
      trim_offsets: true,
      use_regex: patterns.length === 0,
    },
  ];
}

/** Whether a Split makes a piece of each match and keeps the rest, as llama.cpp does. */
function isolates({ behavior, invert }: PreTokenizerStep, matchesAllText: boolean): boolean {
  if (behavior === 'Isolated') return true;
  // With no text between matches, there is none to remove or to merge them with.
  return matchesAllText && (behavior === 'Removed' ? invert === true : behavior !== 'Contiguous');
}

/** llama.cpp's name for these steps. */
export function nameSplitting(
  steps: PreTokenizerStep[],
  ignoresMerges: boolean,
  modelType = '',
): string | undefined {
  const splits = steps.filter(({ type }) => type === 'Split');
  // Each pattern that stands alone in the table matches all text.
  if (!splits.every((step) => isolates(step, splits.length === 1))) return undefined;
  const essence = ({
    type,
    pattern,
    use_regex: isGpt2 = true,
    add_prefix_space: prefixes = false,
    individual_digits: apart,
  }: PreTokenizerStep): unknown => [
    type,
    pattern?.Regex && RESPELLINGS.reduce((regex, [from, to]) => regex.replaceAll(from, to), pattern.Regex),
    isGpt2,
    prefixes,
    apart,
  ];
  const alike = SPLITTINGS.filter(
    (known) => JSON.stringify(stepsOf(known).map(essence)) === JSON.stringify(steps.map(essence)),
  );
  const own = alike.flatMap(({ names }) => names).find((name) => MODEL_TYPES[name]?.test(modelType));
  return own ?? (alike.find((known) => !!known.ignoresMerges === ignoresMerges) ?? alike[0])?.names[0];
}
