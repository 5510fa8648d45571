/** Each family's tokenizer into a GGUF and back. test/e2e/llama-tokenizers.test.ts runs the same in llama.cpp. */

import { expect, test } from 'vitest';

import { postProcessorOf } from '../../src/model/text/framing';
import { TOKEN_TYPES } from '../../src/model/text/vocabulary';
import {
  asGguf,
  CAMEL_CASE,
  FAMILIES,
  idsOf,
  llama3With,
  modelOf,
  modelWith,
  RANKS,
  TRICKY,
  UNMERGED,
} from '../support/family-tokenizers';

const TEXT = TRICKY + CAMEL_CASE + UNMERGED;
const messages = ({ problems }) => problems.map(({ severity, message }) => `${severity}: ${message}`);

test.each(Object.entries(FAMILIES))(
  "the GGUF of %s has llama.cpp's name and gives the same ids",
  async (_, family) => {
    const source = modelOf(family);
    const written = await asGguf(source);
    expect(written.problems).toEqual([]);
    expect(written.value(family.byte_fallback ? 'model' : 'pre')).toBe(family.name);
    expect(await idsOf(written, TEXT)).toEqual(await idsOf(source, TEXT));
  },
);

test('the text tells every two patterns apart', async () => {
  const families = ['gpt-oss', 'SmolLM3', 'DeepSeek V3', 'Kimi K2', 'Qwen3-Next', 'Mistral 3', 'Granite 3'];
  const ids = await Promise.all(families.map((family) => idsOf(modelOf(FAMILIES[family]), TRICKY)));
  expect(new Set(ids.map(String)).size).toBe(families.length);
});

test.each([
  ['Removed', false],
  ['Contiguous', false],
])('a known pattern whose matches are %s is refused', async (behavior, invert) => {
  const source = modelOf({ type: 'llama', pre_tokenizer: llama3With(behavior, invert) });
  expect(messages(await asGguf(source))).toEqual([expect.stringMatching(/^error: .*no name/)]);
});

test("Gemma 4's markers are printed by llama.cpp, and special again when read back", async () => {
  const special = ['<bos>', '<|turn>', '<|channel>', '<|"|>'];
  const written = await asGguf(
    modelOf(FAMILIES['Gemma 4'], special, { bos_token: '<bos>', add_bos_token: false }),
  );
  const { control, userDefined, byte } = TOKEN_TYPES;
  expect(written.value('token_type').slice(0, 5)).toEqual([control, control, userDefined, userDefined, byte]);
  expect(written.value('add_bos_token')).toBe(true);
  const { added_tokens: added } = JSON.parse(String(await written.companions.read('tokenizer.json')));
  expect(added).toMatchObject(special.map((content) => ({ content, special: true })));
});

test('a Gemma 4 with no BOS is refused, since llama.cpp would abort', async () => {
  const written = await asGguf(modelOf(FAMILIES['Gemma 4'], ['<eos>'], {}));
  expect(messages(written)).toEqual([expect.stringMatching(/^error: .*"bos_token"/)]);
});

test('a Gemma 4 with a space before its text goes as SentencePiece', async () => {
  expect((await asGguf(modelOf({ ...FAMILIES.Mixtral, type: 'gemma4' }))).value('model')).toBe('llama');
});

test("GLM's tokens have the roles that llama.cpp's converter gives them, and no BOS is added", async () => {
  const special = ['<|endoftext|>', '[gMASK]', '<|observation|>', '<|user|>'];
  const { value } = await asGguf(modelOf(FAMILIES['GLM-4 MoE'], special, { eos_token: '<|endoftext|>' }));
  const roles = ['eos', 'unknown', 'bos', 'eom', 'eot'];
  expect(roles.map((role) => value(`${role}_token_id`))).toEqual([0, 0, 1, 2, 3]);
  expect(value('add_bos_token')).toBe(false);
});

test("Nemotron-H's post-processor outranks add_bos_token", async () => {
  const post_processor = postProcessorOf({ before: ['<s>'], after: [], between: [] }, ['<s>']);
  const addsBos = async (family) =>
    (await asGguf(modelOf(family, ['<s>'], { add_bos_token: false }))).value('add_bos_token');
  expect(await addsBos({ ...FAMILIES['Nemotron-H'], post_processor })).toBe(true);
  expect(await addsBos(FAMILIES['Nemotron-H'])).toBe(false);
});

test("Tekken's vocabulary under Llama 3's pattern gets its own back, with a warning", async () => {
  const special = ['<unk>', '<s>', '</s>', '[INST]', '[/INST]'];
  const written = await asGguf(modelOf({ ...FAMILIES.SmolLM3, type: 'mistral3' }, special));
  expect(messages(written)).toEqual([expect.stringMatching(/^warning: .*fix_mistral_regex/)]);
  expect(await idsOf(written, TEXT)).toEqual(await idsOf(modelOf(FAMILIES['Mistral 3'], special), TEXT));
});

test("Kimi's tiktoken.model is split as its code says, and other code is refused", async () => {
  const withCode = (code) =>
    modelWith('kimi_k2', RANKS.length + 3, {
      'tiktoken.model': RANKS.join('\n'),
      'tokenizer_config.json': {
        auto_map: { AutoTokenizer: [code, null] },
        added_tokens_decoder: { [RANKS.length + 1]: { content: '[EOS]', special: true } },
      },
    });
  const source = withCode('tokenization_kimi.TikTokenTokenizer');
  const written = await asGguf(source);
  expect(written.value('pre')).toBe('kimi-k2');
  const expected = [...(await idsOf(modelOf(FAMILIES['Kimi K2'], [], {}), TEXT)), RANKS.length + 1];
  for (const model of [source, written]) expect(await idsOf(model, `${TEXT}[EOS]`)).toEqual(expected);
  expect(messages(await asGguf(withCode('other.Tokenizer')))).toEqual([
    expect.stringMatching(/^error: .*own Python code/),
  ]);
});
