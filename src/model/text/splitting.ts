/** GGUF stores a name for the way that text is split before merging, where tokenizer.json spells it out. */

const CONTRACTIONS = "(?i:'s|'t|'re|'ve|'m|'ll|'d)";
const LEAD = String.raw`[^\r\n\p{L}\p{N}]?`;
const [UPPER, LOWER] = [String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`, String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`];

const pattern = (words: string, digits: string, trailing = ''): string =>
  String.raw`${words}|\p{N}${digits}| ?[^\s\p{L}\p{N}]+[\r\n${trailing}]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
const PLAIN_WORDS = String.raw`${CONTRACTIONS}|${LEAD}\p{L}+`;
const casedWords = (ending: string): string =>
  `${LEAD}${UPPER}*${LOWER}+${ending}|${LEAD}${UPPER}+${LOWER}*${ending}`;

export interface Splitting {
  /** The first is the one that is written. */
  names: string[];
  /** Without one, GPT-2's pattern applies. */
  pattern?: string;
  splitsDigits?: boolean;
  /** A word that is a token is taken whole, whatever the merges would make of it. */
  ignoresMerges?: boolean;
  composes?: boolean;
}

export const SPLITTINGS: Splitting[] = [
  { names: ['gpt-2', 'phi-2', 'olmo', 'mpt', 'jais', 'gigachat', 'exaone4'] },
  { names: ['smollm', 'starcoder', 'refact', 'command-r', 'codeshell', 'minerva-7b'], splitsDigits: true },
  {
    names: ['llama-bpe', 'llama3', 'llama-v3', 'falcon3', 'pixtral'],
    pattern: pattern(PLAIN_WORDS, '{1,3}'),
    ignoresMerges: true,
  },
  { names: ['smaug-bpe', 'dbrx'], pattern: pattern(PLAIN_WORDS, '{1,3}') },
  {
    names: ['qwen2', 'deepseek-r1-qwen', 'stablelm2', 'megrez'],
    pattern: pattern(PLAIN_WORDS, ''),
    composes: true,
  },
  {
    names: ['qwen35'],
    pattern: String.raw`${CONTRACTIONS}|${LEAD}[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`,
    composes: true,
  },
  { names: ['tekken'], pattern: pattern(casedWords(''), '', '/'), ignoresMerges: true },
  { names: ['gpt-4o', 'llama4'], pattern: pattern(casedWords(`${CONTRACTIONS}?`), '{1,3}', '/') },
];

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

export function stepsOf({ pattern: Regex, splitsDigits }: Splitting): PreTokenizerStep[] {
  return [
    ...(splitsDigits ? [{ type: 'Digits', individual_digits: true }] : []),
    ...(Regex ? [{ type: 'Split', pattern: { Regex }, behavior: 'Isolated', invert: false }] : []),
    { type: 'ByteLevel', add_prefix_space: false, trim_offsets: true, use_regex: !Regex },
  ];
}

export function splittingOf(steps: PreTokenizerStep[], ignoresMerges: boolean): Splitting | undefined {
  const essence = ({
    type,
    pattern,
    use_regex: isGpt2 = true,
    add_prefix_space: prefixes = false,
    individual_digits: apart,
  }: PreTokenizerStep): unknown => [type, pattern?.Regex, isGpt2, prefixes, apart];
  const alike = SPLITTINGS.filter(
    (known) => JSON.stringify(stepsOf(known).map(essence)) === JSON.stringify(steps.map(essence)),
  );
  return alike.find((known) => !!known.ignoresMerges === ignoresMerges) ?? alike[0];
}
