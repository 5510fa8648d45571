/** Calibration sets, in the forms that they are published in. */

import { readFileSync } from 'node:fs';
import path from 'node:path';
import { gzipSync } from 'node:zlib';

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { decodeProse } from '../../src/checkpoint/encodings';
import { openCorpus } from '../../src/loading/corpus';
import { readDocuments } from '../../src/model/text/documents';
import { jsonRows } from '../../src/model/text/json-rows';
import { fixture, put } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const CHAT = {
  hasChatTemplate: true,
  renderChat: (messages) => messages.map((message) => `<${Object.values(message).join(':')}>`).join(''),
};

async function readFile(file, chat = CHAT) {
  const documents = [];
  const problems = [];
  for await (const document of readDocuments(await openCorpus(file), problems, chat))
    documents.push(document);
  return { documents, warnings: problems.map(({ message }) => message) };
}

const read = (name, content, chat) => readFile(put(path.join(scratch(), name), content), chat);
const asLines = (rows) => rows.map((row) => JSON.stringify(row)).join('\n');

describe('JSON', () => {
  const TEXTS = ['one "]}, \\', 'two\n'];
  const ROWS = TEXTS.map((text) => ({ text, meta: { tags: ['a'] } }));

  test.each([
    ['an array', 'a.json', JSON.stringify(ROWS)],
    ['an indented array', 'a.JSON', `\ufeff${JSON.stringify(ROWS, null, 2)}\n`],
    ['an array named as lines', 'a.jsonl', JSON.stringify(ROWS, null, 2)],
    ['lines named .json', 'a.json', asLines(ROWS)],
    ['indented objects end to end', 'a.jsonl', ROWS.map((row) => JSON.stringify(row, null, 2)).join('\n')],
    ['an array of strings', 'a.json', JSON.stringify(TEXTS)],
    ['a wrapped array', 'a.json', JSON.stringify({ type: 'text_only', instances: ROWS })],
    ['a column', 'a.json', JSON.stringify({ text: TEXTS })],
    ['gzip', 'a.json.gz', gzipSync(asLines(ROWS))],
  ])('%s is read as rows', async (_, name, content) => {
    expect(await read(name, content)).toEqual({ documents: TEXTS, warnings: [] });
  });

  test('the rows of any array are those of JSON.parse, and those of its start are the whole ones', () => {
    const rowsIn = (text, isCut) => [...jsonRows(text, false, isCut)].map((row) => row.read());
    fc.assert(
      fc.property(fc.array(fc.jsonValue()), fc.nat(2), fc.nat(), (rows, indent, cut) => {
        const text = JSON.stringify(rows, null, indent);
        expect(rowsIn(text, false)).toEqual(JSON.parse(text));
        const first = rowsIn(text.slice(0, 1 + (cut % text.length)), true);
        expect(first).toEqual(JSON.parse(text).slice(0, first.length));
      }),
      { numRuns: 300 },
    );
  });

  test('bad rows are skipped and counted', async () => {
    const content = `${asLines([{ text: 'a' }, { text: null, url: 'x' }, null, { text: 'b' }])}\n{"text": "cu`;
    expect(await read('a.jsonl', content)).toEqual({
      documents: ['a', 'b'],
      warnings: [expect.stringMatching(/skipped 3 of the 5 rows.*line 2: its "text" is null/)],
    });
  });

  test.each([
    ['config.json', '{"layers": 2, "width": 8}', /row 1: it needs "text".*ends in .txt/],
    ['a.parquet', 'version https://git-lfs.github.com/spec/v1\n', /Git LFS pointer/],
    ['a.json.gz', gzipSync('{"text": "a"}').subarray(0, 20), /cannot be unpacked/],
  ])('%s that holds no rows is refused', async (name, content, message) => {
    await expect(read(name, content)).rejects.toThrow(message);
  });
});

describe('rows', () => {
  const [USER, ASSISTANT] = ['user', 'assistant'].map((role) => ({ role, content: role[0] }));
  const SHARE_GPT = [
    { from: 'human', value: 'u' },
    { from: 'gpt', value: 'a' },
  ];
  const EXCHANGE = '<user:u><assistant:a>';

  test.each([
    ['Alpaca', { instruction: 'u', input: '', output: 'a' }, EXCHANGE],
    ['Alpaca with an input', { instruction: 'u', input: 'i', output: 'a' }, '<user:u\n\ni><assistant:a>'],
    ['Alpaca with a history', { instruction: 'u', output: 'a', history: [['u', 'a']] }, EXCHANGE.repeat(2)],
    ['Dolly', { instruction: 'u', context: 'c', response: 'a' }, '<user:u\n\nc><assistant:a>'],
    ['OpenOrca', { system_prompt: 's', question: 'u', response: 'a' }, `<system:s>${EXCHANGE}`],
    ['GSM8K', { question: 'u', answer: 'a' }, EXCHANGE],
    ['ShareGPT', { id: 'x', conversations: SHARE_GPT }, EXCHANGE],
    ['a conversation in a cell', { messages: JSON.stringify([USER, ASSISTANT]) }, EXCHANGE],
    [
      'typed parts',
      { messages: [{ role: 'user', content: [{ type: 'text', text: 'u' }] }, ASSISTANT] },
      EXCHANGE,
    ],
    ['a prompt and its completion', { prompt: [USER], completion: [ASSISTANT] }, EXCHANGE],
    ['a preference', { prompt: 'u', chosen: [USER, ASSISTANT], rejected: [USER] }, EXCHANGE],
    ['source code', { path: 'a.py', content: 'pass' }, 'pass'],
    ['a prompt alone', { id: 1, prompt: 'u' }, 'u'],
    ['one field of any name', { passage: 'p' }, 'p'],
  ])('%s', async (_, row, document) => {
    expect(await read('a.jsonl', asLines([row]))).toEqual({ documents: [document], warnings: [] });
  });

  test('without a chat template, turns are plain text, and the plan says so', async () => {
    const row = { conversations: SHARE_GPT };
    expect((await read('a.json', [row], { hasChatTemplate: false })).documents).toEqual(['u\n\na\n\n']);
    const file = put(path.join(scratch(), 'a.json'), [{ text: null }, ...Array(100).fill(row)]);
    const calibration = { file, sequences: 2, length: 16 };
    const { problems } = await engine().plan({
      path: SAMPLE,
      out: `${file}.out`,
      method: 'gptq',
      calibration,
    });
    expect(problems.map(({ message }) => message)).toEqual([
      expect.stringMatching(/skipped 1 of the/),
      expect.stringMatching(/no chat template/),
    ]);
  });
});

describe('parquet', () => {
  const parquet = (name) => fixture('parquet', `${name}.parquet`);

  test.each(['snappy', 'zstd', 'gzip', 'brotli', 'lz4'])('in %s', async (codec) => {
    expect(await readFile(parquet(codec))).toEqual({
      documents: ['Café '.repeat(30), 'two', 'three'],
      warnings: [expect.stringMatching(/skipped 1 of the 4 rows.*row 2: its "text" is null/)],
    });
  });

  test.each([
    ['chat', ['<user:Why?><a:assistant:Because.>']],
    ['ids', [[5, 6, 7]]],
    ['long', Array.from({ length: 5000 }, (_, row) => `${row % 7}`)],
  ])('%s', async (name, documents) => {
    expect(await readFile(parquet(name))).toEqual({ documents, warnings: [] });
  });

  test('without text, or without its end, it is refused', async () => {
    await expect(readFile(parquet('numbers'))).rejects.toThrow('has the columns x, y');
    await expect(read('a.parquet', readFileSync(parquet('zstd')).subarray(0, -9))).rejects.toThrow(
      /a.parquet cannot be read as parquet/,
    );
  });
});

describe('bytes', () => {
  const PROSE = 'The café by the river opens at nine, and closes when the bread runs out. '.repeat(2);

  test.each([0xff, 0x92, 0xc3, 0])('a stray byte %i is skipped and counted', async (byte) => {
    const content = Buffer.concat([Buffer.from(PROSE), Buffer.of(byte), Buffer.from('\ufffd')]);
    expect(await read('a.txt', content)).toEqual({
      documents: [`${PROSE}\ufffd`],
      warnings: [expect.stringMatching(/skipped 1 stray byte /)],
    });
  });

  test('a text that is cut inside a character has no stray', () => {
    expect(decodeProse(Buffer.from('水水').subarray(0, 5), 'a.txt', true)).toEqual({
      text: '水',
      strayBytes: 0,
    });
  });

  /** Node only decodes these, so each character is looked up among all codes. */
  function encode(text, codePage) {
    const decoder = new TextDecoder(codePage);
    const codes = new Map();
    for (let lead = 0x80; lead < 0x100; lead++) {
      codes.set(decoder.decode(Uint8Array.of(lead)), [lead]);
      for (let trail = 0x40; trail < 0xff; trail++)
        codes.set(decoder.decode(Uint8Array.of(lead, trail)), [lead, trail]);
    }
    const bytes = Buffer.from(
      [...text].flatMap((character) => codes.get(character) ?? character.charCodeAt(0)),
    );
    expect(decoder.decode(bytes)).toBe(text);
    return bytes;
  }

  test.each([
    ['gbk', '河边的咖啡馆九点开门，面包卖完就关门。'],
    ['shift_jis', '川沿いの喫茶店は九時に開き、パンが売り切れると閉まる。'],
    ['euc-kr', '강가의 카페는 아홉 시에 열고 빵이 떨어지면 닫는다.'],
    ['windows-1251', 'Кафе у реки открывается в девять часов.'],
  ])('a text in %s is refused', async (codePage, text) => {
    await expect(read('a.txt', encode(text, codePage))).rejects.toThrow('another code page');
  });
});
