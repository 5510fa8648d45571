/** Each family's way to normalize and split text, over a vocabulary whose ids show where the text was split. */

import { encodeMetadata } from '../../src/checkpoint/containers/gguf/values';
import { companionsOfGguf } from '../../src/loading/gguf-companions';
import { tokenizerOf } from '../../src/loading/text';
import { describeTokenizer } from '../../src/runtimes/llama-cpp/tokenizer';

export const TRICKY =
  "He's paid $12345.67, I'LL say; don't\r\n\n\n  if (x[i]>=0) {\n\t\treturn a.b;//\n/}   \n 日本語のテキスト abc中文42 «été»    ";
/** llama.cpp's pattern for Kimi does not split this where the case changes. */
export const CAMEL_CASE = ' eBay getHTTPUrl';
/** A token that no merge makes, and an accent that is not composed. llama.cpp follows neither under most names. */
export const UNMERGED = ' zqz cafe\u0301';

const LLAMA3 = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
const LFM25 = String.raw`'(?i:[sdmt]|ll|ve|re)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]|\s+(?!\S)|\s`;
const CL100K = String.raw`'(?i:[sdmt]|ll|ve|re)|[^\r\n\p{L}\p{N}]?+\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]++[\r\n]*|\s*[\r\n]|\s+(?!\S)|\s+`;
const QWEN2 = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
const QWEN35 = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
const O200K = String.raw`[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+(?i:'s|'t|'re|'ve|'m|'ll|'d)?|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*(?i:'s|'t|'re|'ve|'m|'ll|'d)?|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
const TEKKEN = String.raw`[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
const KIMI = String.raw`[\p{Han}]+|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}&&[^\p{Han}]]*[\p{Ll}\p{Lm}\p{Lo}\p{M}&&[^\p{Han}]]+(?i:'s|'t|'re|'ve|'m|'ll|'d)?|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}&&[^\p{Han}]]+[\p{Ll}\p{Lm}\p{Lo}\p{M}&&[^\p{Han}]]*(?i:'s|'t|'re|'ve|'m|'ll|'d)?|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
const DEEPSEEK = [
  '\\p{N}{1,3}',
  '[一-龥぀-ゟ゠-ヿ]+',
  '[!"#$%&\'()*+,\\-./:;<=>?@\\[\\\\\\]^_`{|}~][A-Za-z]+|[^\r\n\\p{L}\\p{P}\\p{S}]?[\\p{L}\\p{M}]+| ?[\\p{P}\\p{S}]+[\r\n]*|\\s*[\r\n]+|\\s+(?!\\S)|\\s+',
];

const split = (Regex, behavior = 'Isolated', invert = false) => ({
  type: 'Split',
  pattern: { Regex },
  behavior,
  invert,
});
const bytes = (use_regex) => ({ type: 'ByteLevel', add_prefix_space: false, trim_offsets: true, use_regex });
const sequence = (...pretokenizers) => ({ type: 'Sequence', pretokenizers });
const splitting = (...patterns) => sequence(...patterns.map((pattern) => split(pattern)), bytes(false));
export const llama3With = (behavior, invert) => sequence(split(LLAMA3, behavior, invert), bytes(false));

const NFC = { type: 'NFC' };
const MARK_SPACES = { type: 'Replace', pattern: { String: ' ' }, content: '▁' };
const GEMMA = {
  normalizer: MARK_SPACES,
  pre_tokenizer: { type: 'Split', pattern: { String: ' ' }, behavior: 'MergedWithPrevious', invert: false },
  byte_fallback: true,
};

/** `name` is `tokenizer.ggml.pre` for byte-level BPE, and otherwise `tokenizer.ggml.model`. */
export const FAMILIES = {
  'Gemma 4': { type: 'gemma4', name: 'gemma4', ...GEMMA },
  'Gemma 4, text only': { type: 'gemma4_text', name: 'gemma4', ...GEMMA },
  'Gemma 3': { type: 'gemma3', name: 'llama', ...GEMMA },
  Mixtral: {
    type: 'mixtral',
    name: 'llama',
    normalizer: { type: 'Sequence', normalizers: [{ type: 'Prepend', prepend: '▁' }, MARK_SPACES] },
    byte_fallback: true,
  },
  'gpt-oss': { type: 'gpt_oss', name: 'gpt-4o', pre_tokenizer: splitting(O200K), ignore_merges: true },
  'GLM-4 MoE': { type: 'glm4_moe', name: 'glm4', pre_tokenizer: splitting(LLAMA3), ignore_merges: true },
  'DeepSeek V3': {
    type: 'deepseek_v3',
    name: 'deepseek-v3',
    normalizer: { type: 'Sequence', normalizers: [] },
    pre_tokenizer: splitting(...DEEPSEEK),
  },
  'Kimi K2': { type: 'kimi_k2', name: 'kimi-k2', pre_tokenizer: splitting(KIMI), ignore_merges: true },
  'Qwen3-Next': { type: 'qwen3_next', name: 'qwen2', normalizer: NFC, pre_tokenizer: splitting(QWEN2) },
  'Qwen3-VL': { type: 'qwen3_vl', name: 'qwen2', normalizer: NFC, pre_tokenizer: splitting(QWEN2) },
  'Qwen3.5': { type: 'qwen3_5', name: 'qwen35', normalizer: NFC, pre_tokenizer: splitting(QWEN35) },
  'Mistral 3': { type: 'mistral3', name: 'tekken', pre_tokenizer: splitting(TEKKEN), ignore_merges: true },
  'Nemotron-H': { type: 'nemotron_h', name: 'tekken', pre_tokenizer: splitting(TEKKEN), ignore_merges: true },
  LFM2: { type: 'lfm2', name: 'lfm2', pre_tokenizer: splitting(LLAMA3) },
  'LFM2.5': { type: 'lfm2_moe', name: 'lfm2', pre_tokenizer: splitting(LFM25) },
  'Granite 3': {
    type: 'granite',
    name: 'refact',
    pre_tokenizer: sequence({ type: 'Digits', individual_digits: true }, bytes(true)),
  },
  'Granite 4': { type: 'granite', name: 'dbrx', pre_tokenizer: llama3With('Removed', true) },
  'MiniMax M2': {
    type: 'minimax_m2',
    name: 'minimax-m2',
    normalizer: NFC,
    pre_tokenizer: sequence(split(O200K, 'Removed', true), bytes(false)),
  },
  SmolLM3: { type: 'smollm3', name: 'llama-bpe', pre_tokenizer: splitting(LLAMA3), ignore_merges: true },
  "a Llama with tiktoken's spelling": { type: 'llama', name: 'smaug-bpe', pre_tokenizer: splitting(CL100K) },
  "a GLM with another family's pattern": { type: 'glm4', name: 'gpt-4o', pre_tokenizer: splitting(O200K) },
};

const BYTES = [...Array(256).keys()];
const UNPRINTED = BYTES.filter((byte) => byte < 33 || (byte > 126 && byte < 161) || byte === 173);
const spellByte = (byte) =>
  String.fromCharCode(UNPRINTED.includes(byte) ? 256 + UNPRINTED.indexOf(byte) : byte);
const spell = (text) => Array.from(Buffer.from(text), spellByte);

/** Every run of up to six symbols, shortest first, so that merging would cross any split that is left out. */
function runsOf(symbols) {
  const runsOfLength = (length) =>
    symbols.slice(length - 1).map((_, start) => symbols.slice(start, start + length).join(''));
  return [1, 2, 3, 4, 5, 6].flatMap(runsOfLength);
}

function mergesOf(tokens) {
  const known = new Set(tokens);
  return tokens
    .flatMap((token) => [...token].map((_, cut) => [token.slice(0, cut), token.slice(cut)]))
    .filter((pair) => pair.every((piece) => known.has(piece)));
}

const BYTE_RUNS = [...new Set([...BYTES.map(spellByte), ...runsOf(spell(TRICKY + CAMEL_CASE))])];
const BYTE_LEVEL = { tokens: [...BYTE_RUNS, spell(' zqz').join('')], merges: mergesOf(BYTE_RUNS) };

/** As in Gemma's vocabulary, line ends merge only with each other. The kana are left to the byte tokens. */
const TEXT_RUNS = [...new Set(runsOf([...(TRICKY + CAMEL_CASE).replaceAll(' ', '▁')]))].filter(
  (token) => !/\n[^\n]|[^\n]\n|[ぁ-ヿ]/.test(token),
);
const BYTE_TOKENS = BYTES.map((byte) => `<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`);
const PIECES = { tokens: [...BYTE_TOKENS, ...TEXT_RUNS], merges: mergesOf(TEXT_RUNS) };

/** The byte-level vocabulary as a tiktoken.model, whose ids start at 0. */
export const RANKS = BYTE_LEVEL.tokens.map((token, rank) => {
  const raw = [...token].map((symbol) => UNPRINTED[symbol.charCodeAt(0) - 256] ?? symbol.charCodeAt(0));
  return `${Buffer.from(raw).toString('base64')} ${rank}`;
});

/** A model that has only these files. */
export function modelWith(type, vocabSize, files) {
  const read = async (name) =>
    files[name] && Buffer.from(typeof files[name] === 'string' ? files[name] : JSON.stringify(files[name]));
  return {
    path: 'Model',
    config: { model_type: type, vocab_size: vocabSize },
    companions: { names: Object.keys(files), read },
  };
}

/** The special tokens come first. */
export function modelOf(
  { type, normalizer, pre_tokenizer, post_processor, byte_fallback, ignore_merges },
  special = ['<unk>', '<s>', '</s>'],
  settings = { bos_token: '<s>', eos_token: '</s>' },
) {
  const { tokens, merges } = byte_fallback ? PIECES : BYTE_LEVEL;
  const all = [...special, ...tokens];
  const flags = { single_word: false, lstrip: false, rstrip: false, normalized: false, special: true };
  const vocab = Object.fromEntries(all.map((token, id) => [token, id]));
  return modelWith(type, all.length, {
    'tokenizer.json': {
      version: '1.0',
      added_tokens: special.map((content, id) => ({ id, content, ...flags })),
      normalizer,
      pre_tokenizer,
      post_processor,
      model: { type: 'BPE', vocab, merges, byte_fallback, ignore_merges },
    },
    'tokenizer_config.json': settings,
  });
}

/** The tokenizer's part of the model's GGUF, as a model. */
export async function asGguf(model) {
  const { metadata, problems } = await describeTokenizer(model, { vocabSize: model.config.vocab_size });
  const file = { path: 'Model.gguf', gguf: new Map(encodeMetadata(metadata)) };
  const value = (key) => file.gguf.get(`tokenizer.ggml.${key}`)?.decode();
  return { ...file, companions: companionsOfGguf(file), problems, value };
}

export const idsOf = async (model, text) => (await tokenizerOf(model)).encode(text);
