import { readFileSync } from 'node:fs';
import path from 'node:path';

import fc from 'fast-check';
import { expect, test } from 'vitest';

import { runnable } from '../../src/loading/network';
import { openWholeModel } from '../../src/loading/open';
import { bundledText, loadText, plainIds, tokenizerOf } from '../../src/loading/text';
import { Tokenizer } from '../../src/model/text/tokenizer';
import { fixture, put, readJson } from '../support/files.mjs';
import { scratch } from '../support/harness';
import { altered, SAMPLE } from '../support/running';

const PROSE = 'The café by the river opens at nine.\nIt closes when the bread runs out.\n'.repeat(6);

async function load(name, content, choice = {}, model = SAMPLE) {
  const file = put(path.join(scratch(), name), content);
  return loadText(runnable(await openWholeModel(model)), 'calibration', {
    file,
    sequences: 2,
    length: 16,
    ...choice,
  });
}

const sampleTokenizer = async () => tokenizerOf(await openWholeModel(SAMPLE));

test('sequences are the first consecutive runs, with no special token', async () => {
  const ids = (await sampleTokenizer()).encode(PROSE);
  expect(plainIds(await load('a.txt', PROSE))).toEqual([ids.slice(0, 16), ids.slice(16, 32)]);
});

test.each([
  ['a byte-order mark', 'a.md', `\ufeff${PROSE}`],
  ['CRLF', 'a.py', PROSE.replaceAll('\n', '\r\n')],
  ['UTF-16', 'a.txt', Buffer.from(`\ufeff${PROSE}`, 'utf16le')],
  ['Windows-1252', 'a.txt', Buffer.from(PROSE, 'latin1')],
  ['JSON lines, with blank ones', 'a.JSONL', `\n${JSON.stringify({ text: PROSE })}\r\n\n`],
])('a text with %s gives the same tokens', async (_, name, content) => {
  expect(plainIds(await load(name, content))).toEqual(plainIds(await load('plain.txt', PROSE)));
});

test("chat messages go through the model's template", async () => {
  const model = altered(SAMPLE, {});
  put(
    path.join(model, 'chat_template.jinja'),
    '{% for m in messages %}{{ m.role }}: {{ m.content }}{{ eos_token }}{% endfor %}',
  );
  const line = JSON.stringify({ messages: [{ role: 'user', content: 'Hello there' }] });
  const { sequences, tokenizer } = await load('chat.jsonl', line, {}, model);
  expect(tokenizer.pieces([...sequences[0]]).join('')).toBe('user: Hello there<|endoftext|>');
  expect((await load('chat.jsonl', line)).problems[0].message).toMatch(/the model has no chat template/);
});

test('a template that cannot be run is blamed, and not the rows', async () => {
  const model = altered(SAMPLE, {});
  put(path.join(model, 'chat_template.jinja'), '{% for m in messages %}{{ m.content }}');
  const line = JSON.stringify({ messages: [{ role: 'user', content: 'Hello there' }] });
  await expect(load('chat.jsonl', line, {}, model)).rejects.toThrow(/chat template beside .* cannot be run/);
});

test('Gemma starts each sequence with its BOS', async () => {
  const model = altered(fixture('models/gemma2'), {});
  const vocab = { a: 5, b: 6 };
  put(path.join(model, 'tokenizer.json'), { version: '1.0', model: { type: 'BPE', vocab, merges: [] } });
  const { bos_token_id: bos } = readJson(path.join(model, 'config.json'));
  expect(plainIds(await load('a.txt', 'abbaab', { length: 4 }, model))).toEqual([
    [bos, 5, 6, 6],
    [bos, 5, 5, 6],
  ]);
});

test('too little text is used with a warning that has the numbers; none is refused', async () => {
  const line = JSON.stringify({ text: '1 '.repeat(10) });
  const found = (await sampleTokenizer()).encode('1 '.repeat(10)).length;
  const { sequences, problems } = await load('short.jsonl', line, { length: 128 });
  expect(sequences.map(({ length }) => length)).toEqual([found]);
  expect(problems[0].message).toMatch(`short.jsonl has ${found} tokens, and 2 sequences of 128 need 256`);
  await expect(load('empty.txt', '')).rejects.toThrow(/empty\.txt is empty: it has 0 tokens, and at least 2/);
});

test.each([
  ['\n{"txt": 1}', 'line 2: it needs "text", "messages" or "input_ids"'],
  ['{"input_ids": [[1, 2]]}', 'a flat list of whole numbers'],
  ['{"input_ids": [1, 99999]}', 'gives token 99999'],
  ['{"text": ', 'line 1'],
  ['a\0b', 'holds NUL bytes'],
])('the line %j is refused', async (content, message) => {
  await expect(load('bad.jsonl', content)).rejects.toThrow(message);
});

test("the file's own splitting steps are followed, and an unknown one is refused", () => {
  const vocab = { a: 0, '.': 1, '...': 2, 1: 3, 123: 4, 456: 5, 7: 6, '?': 7 };
  const encode = (...pretokenizers) => {
    const json = JSON.stringify({
      version: '1.0',
      pre_tokenizer: { type: 'Sequence', pretokenizers },
      model: { type: 'WordLevel', vocab, unk_token: '?' },
    });
    return new Tokenizer({ path: 'tokenizer.json', json: () => json }).encode('a... 1234567');
  };
  const [spaces, threes] = [
    { type: 'WhitespaceSplit' },
    { type: 'Split', pattern: { Regex: '\\d{1,3}' }, behavior: 'Isolated', invert: false },
  ];
  expect(encode(spaces, { type: 'Punctuation', behavior: 'Contiguous' }, threes)).toEqual([0, 2, 4, 5, 6]);
  expect(encode(spaces, { type: 'Punctuation', behavior: 'Isolated' })).toEqual([0, 1, 1, 1, 7]);
  expect(() => encode({ type: 'Telepathy' })).toThrow('tokenizer.json cannot be followed');
});

test('the pieces of any text join up to it, and a start of a text has the tokens of the whole', async () => {
  const tokenizer = await sampleTokenizer();
  fc.assert(
    fc.property(
      fc.string({ unit: 'grapheme' }).filter((text) => !text.includes('\ufffd')),
      (text) => tokenizer.pieces(tokenizer.encode(text)).join('') === text,
    ),
  );
  const text = readFileSync(bundledText('evaluation'), 'utf8');
  expect(tokenizer.encodeStart(text, 500)).toEqual(tokenizer.encode(text).slice(0, 500));
});

async function bundledUnder(template) {
  const model = altered(SAMPLE, {});
  if (template) put(path.join(model, 'chat_template.jinja'), template);
  const { tokenizer, sequences, problems } = await loadText(
    runnable(await openWholeModel(model)),
    'calibration',
    { sequences: 12, length: 256 },
  );
  return { text: tokenizer.pieces(sequences.flatMap((ids) => [...ids])).join(''), problems };
}

test("the bundled conversations go through the model's template, with their tools", async () => {
  const { text, problems } = await bundledUnder(
    '{% if tools %}[tools]{% endif %}{% for m in messages %}[{{ m.role }}]{{ m.content }}{% endfor %}',
  );
  expect(problems).toEqual([]);
  for (const mark of ['[user]Write a Python function', '[assistant]', '[tools]', '[tool]'])
    expect(text).toContain(mark);
});

test.each([
  ['no template', undefined],
  ['a template that refuses them', '{{ raise_exception("roles must alternate") }}'],
])('with %s they are plain text, and that is no fault', async (_, template) => {
  const { text, problems } = await bundledUnder(template);
  expect(problems).toEqual([]);
  expect(text).toContain('\n\nWrite a Python function');
});

test('the bundled texts share no passage', () => {
  const calibration = readFileSync(bundledText('calibration'), 'utf8').replaceAll('\\n', '\n');
  const evaluation = readFileSync(bundledText('evaluation'), 'utf8');
  expect(
    evaluation.match(/[^]{40}/g).filter((run) => /\p{L}{3}/u.test(run) && calibration.includes(run)),
  ).toEqual([]);
});
