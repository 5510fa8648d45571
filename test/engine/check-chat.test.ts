/** `check` on stop tokens and chat templates. Each way out that it gives is followed, and must end the finding. */

import path from 'node:path';

import { expect, test } from 'vitest';

import { encodeMetadata } from '../../src/checkpoint/containers/gguf/values';
import { chatProblems } from '../../src/engine/checks/chat';
import { openModel } from '../../src/loading/open';
import { put } from '../support/files.mjs';
import { engine } from '../support/harness';
import { build, describeFolder, toGguf, withTokens } from '../support/saved-forms';

const TOKENS = ['<|done|>', '<|im_end|>', '<|user|>', '<|assistant|>'];
const turns = (end) => `{% for m in messages %}<|{{ m.role }}|>{{ m.content }}${end}\n{% endfor %}`;
const saved = (template, config = {}, write = {}) =>
  build(withTokens(TOKENS, { config, settings: { chat_template: template }, write }));

const found = async (model) => (await chatProblems(model)).map(({ message }) => message);
const inFolder = async (folder) => found(await openModel(folder));
async function inGguf(folder, changes = {}) {
  const { values } = await describeFolder(folder);
  return found({ path: 'a.gguf', gguf: new Map([...values, ...encodeMetadata(changes)]) });
}

test('a reply that ends with no stop token is found in a folder and in its GGUF', async () => {
  const folder = saved(turns('<|done|>'));
  const { out } = await toGguf(folder);
  const check = async (target) =>
    (await engine().check({ path: target })).problems.map(({ message }) => message);
  expect(await check(folder)).toEqual([
    expect.stringMatching(
      /ends a reply with <\|done\|> \(1024\).* Set "eos_token_id" to \[0, 1024\] in config\.json/,
    ),
  ]);
  expect(await check(out)).toEqual([
    expect.stringContaining(`quantlens metadata '${out}' --set tokenizer.ggml.eot_token_id=1024 --out`),
  ]);
  expect(await inFolder(saved(turns('<|done|>'), { eos_token_id: [0, 1024] }))).toEqual([]);
  expect(await inGguf(folder, { 'tokenizer.ggml.eot_token_id': 1024 })).toEqual([]);
});

test('llama.cpp knows <|im_end|> by its text, and transformers does not', async () => {
  const folder = saved(turns('<|im_end|>'));
  expect([await inGguf(folder), await inFolder(folder)]).toEqual([[], [expect.stringContaining('(1025)')]]);
});

test('a stop token of the config that generation_config.json lost is found with no template', async () => {
  const folder = saved(null, { eos_token_id: [0, 1024] }, { 'generation_config.json': { eos_token_id: 0 } });
  expect(await inFolder(folder)).toEqual([expect.stringMatching(/\[0, 1024\] in generation_config\.json/)]);
});

test('a GGUF with no id to spare says so', async () => {
  expect(await inGguf(saved(null, { eos_token_id: [0, 1024, 1026, 1027] }))).toEqual([
    expect.stringMatching(/<\|assistant\|> \(1027\).*no id to spare/),
  ]);
});

test.each([
  ['ends with the EOS', turns('{{ eos_token }}'), {}],
  ["ends at the user's turn, as GLM's does", turns(''), { eos_token_id: [0, 1026] }],
  [
    'has plain text between turns',
    '{% for m in messages %}### {{ m.role }}: {{ m.content }}\n{% endfor %}',
    {},
  ],
  [
    'refuses a system message',
    `{% if messages[0].role == 'system' %}{{ raise_exception('No.') }}{% endif %}${turns('{{ eos_token }}')}`,
    {},
  ],
  [
    'takes only parts',
    "{% for m in messages %}{% if m.content is string %}{{ raise_exception('No.') }}{% endif %}{{ m.content[0].text + eos_token }}{% endfor %}",
    {},
  ],
])('a template that %s is sound', async (_, template, config) => {
  const folder = saved(template, config);
  expect([await inFolder(folder), await inGguf(folder)]).toEqual([[], []]);
});

test.each([
  [
    '{% for m in messages %}{{ m.content }}',
    /does not render: it ends inside a tag or a block\. (Save|Replace)/,
  ],
  ['{{ messages | shuffle }}', /does not render: .*shuffle.* try it in your runtime first/],
  [turns('<|eot_id|>'), /ends a reply with <\|eot_id\|>, which is not a token/],
])('the template %j is found', async (template, cause) => {
  const folder = saved(template);
  const [[ofFolder], [ofGguf]] = [await inFolder(folder), await inGguf(folder)];
  for (const message of [ofFolder, ofGguf]) expect(message).toMatch(cause);
  expect(ofGguf).toContain('quantlens metadata a.gguf --chat-template FILE --out');
  expect(ofFolder).toContain('as chat_template.jinja');
  put(path.join(folder, 'chat_template.jinja'), turns('{{ eos_token }}'));
  expect(await inFolder(folder)).toEqual([]);
});

test('a named template is checked, and a tokenizer that cannot be read is not passed over', async () => {
  const named = saved(turns('{{ eos_token }}'), {}, { 'additional_chat_templates/rag.jinja': '{% if %}' });
  expect(await inFolder(named)).toEqual([
    expect.stringMatching(/template "rag" .*additional_chat_templates\/rag\.jinja/),
  ]);
  expect(await inFolder(saved(turns(''), {}, { 'tokenizer.json': '{' }))).toEqual([
    expect.stringMatching(/were not checked\. .*tokenizer\.json is not valid JSON/),
  ]);
});
