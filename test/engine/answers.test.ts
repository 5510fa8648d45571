/** `compare` with prompts. */

import { cpSync, readFileSync } from 'node:fs';
import path from 'node:path';

import { parseHTML } from 'linkedom';
import { describe, expect, test } from 'vitest';

import { runnable } from '../../src/loading/network';
import { openWholeModel } from '../../src/loading/open';
import { loadPrompts } from '../../src/loading/prompts';
import { postProcessorOf } from '../../src/model/text/framing';
import { roomForWeights } from '../../src/plan/generation-memory';
import { splitAtParting } from '../../src/protocol/answers';
import { fixture, put, readJson } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const GREEDY = readJson(fixture('greedy.json'));
const PROMPTS = GREEDY.map(({ prompt }) => prompt);
const TEMPLATE =
  '{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}{% if add_generation_prompt %}assistant:{% endif %}';

function sampleWith(files) {
  const folder = scratch();
  cpSync(SAMPLE, folder, { recursive: true });
  for (const [name, content] of Object.entries(files)) put(path.join(folder, name), content);
  return folder;
}

const fileOf = (name, content) => put(path.join(scratch(), name), content);
const promptsOf = async (folder, choice) => loadPrompts(runnable(await openWholeModel(folder)), choice);
const givenTo = ({ sequences, tokenizer }) => sequences.map((ids) => tokenizer.pieces([...ids]).join(''));

test("the original's answers are transformers', and a candidate's say where they part", async () => {
  const { generation, candidates } = await engine().compare({
    reference: SAMPLE,
    candidates: [{ format: 'uint3' }],
    generate: { prompts: PROMPTS },
  });
  expect(generation).toMatchObject({ newTokens: 32, chatTemplate: false, prompts: PROMPTS });
  expect(generation.answers).toMatchObject(GREEDY.map(({ ids, text }) => ({ ids, text, stopped: false })));

  const { same, agreedTokens, answers } = candidates[0].generation;
  expect(same).toBe(0);
  for (const [index, { ids, partsAt }] of answers.entries()) {
    expect(ids.slice(0, partsAt)).toEqual(GREEDY[index].ids.slice(0, partsAt));
    expect(ids[partsAt]).not.toBe(GREEDY[index].ids[partsAt]);
  }
  expect(agreedTokens).toBe(answers.reduce((sum, { partsAt }) => sum + partsAt, 0) / 4);
});

test("an answer ends at a stop token of the folder's, and of its GGUF's", async () => {
  const [{ prompt, ids }] = GREEDY;
  const folder = sampleWith({ 'generation_config.json': { eos_token_id: [0, ids[2]] } });
  const { out: gguf } = await engine().quantize({
    path: folder,
    format: 'f32',
    out: path.join(scratch(), 'a.gguf'),
  });
  for (const reference of [folder, gguf]) {
    const { generation } = await engine().compare({
      reference,
      candidates: [],
      generate: { prompts: [prompt] },
    });
    expect(generation.answers).toEqual([
      { ids: ids.slice(0, 3), pieces: ['d', ' the', ' l'], text: 'd the', stopped: true },
    ]);
  }
});

test('a model that does not fit in memory says so, and gives the same answers', async () => {
  const generate = { prompts: PROMPTS.slice(0, 2), newTokens: 4 };
  // Another stop token makes another entry of the cache.
  const [roomy, tight] = [1022, 1023].map((id) =>
    sampleWith({ 'generation_config.json': { eos_token_id: id } }),
  );
  const network = runnable(await openWholeModel(tight));
  const { sequences } = await loadPrompts(network, generate);
  const { wantedBytes, spareBytes } = roomForWeights(network, sequences, 4, { memoryBytes: 1e9 });
  const run = async (reference, memoryBytes) => {
    const notices = [];
    const { candidates } = await engine({ memoryBytes }).compare(
      { reference, candidates: [{ format: 'q4_0' }, { format: 'uint3' }], generate },
      { update: ({ notice }) => notice && notices.push(notice) },
    );
    return { notices, answers: candidates.map(({ generation }) => generation) };
  };
  const held = await run(roomy, 1e9);
  const streamed = await run(tight, 1e9 - spareBytes + wantedBytes / 2);
  expect(streamed.answers).toEqual(held.answers);
  expect(held.notices).toEqual([]);
  expect(streamed.notices).toEqual(Array(3).fill(expect.stringContaining('read again for each token')));
});

describe('prompts', () => {
  test('go through the chat template, up to the reply that is to be written', async () => {
    const folder = sampleWith({ 'chat_template.jinja': TEMPLATE });
    const rows = ['Why?', { question: 'How?', answer: 'So.' }, { input_ids: [68, 292] }];
    const prompts = await promptsOf(folder, { prompts: ['Hi'], file: fileOf('rows.json', rows) });
    expect(givenTo(prompts)).toEqual([
      ...['Hi', 'Why?', 'How?'].map((text) => `user: ${text}\nassistant:`),
      'd the',
    ]);
    expect(prompts).toMatchObject({ chatTemplate: true, texts: ['Hi', 'Why?', 'How?', 'd the'] });
    expect(givenTo(await promptsOf(folder, {}))[0]).toMatch(/^user: Why is .*\nassistant:$/);
  });

  test("are otherwise plain text, after the tokenizer's BOS", async () => {
    const framing = { before: ['<|endoftext|>'], after: [], between: [] };
    const tokenizer = readJson(path.join(SAMPLE, 'tokenizer.json'));
    const folder = sampleWith({
      'tokenizer.json': { ...tokenizer, post_processor: postProcessorOf(framing, framing.before) },
    });
    const file = fileOf('prompts.txt', 'One\r\n\r\nTwo\n');
    expect(givenTo(await promptsOf(folder, { file }))).toEqual(['<|endoftext|>One', '<|endoftext|>Two']);
    expect(givenTo(await promptsOf(SAMPLE, {}))[0]).toBe('The sea is salty because');
  });

  test.each([
    [() => ({ prompts: ['One', ' '] }), /^Prompt 2: it is empty/],
    [() => ({ file: fileOf('none.txt', '\n') }), /none\.txt has no prompts/],
    [() => ({ file: fileOf('many.txt', 'a\n'.repeat(257)) }), /many\.txt gives more than 256 prompts/],
    [() => ({ file: fileOf('bad.jsonl', '"a"\n{"size": 1}\n') }), /bad\.jsonl, line 2: it needs "text"/],
    [() => ({ file: fileOf('ids.jsonl', '{"input_ids": [5000]}') }), /ids\.jsonl, line 1: it has token 5000/],
    [() => ({ newTokens: 0 }), /cannot have 0 tokens/],
  ])('that are of no use are refused: %#', async (choice, message) => {
    const comparing = engine().compare({ reference: SAMPLE, candidates: [], generate: choice() });
    await expect(comparing).rejects.toThrow(message);
  });
});

test.each([
  [['a', ' b', 'c'], { before: 'a ', token: 'b', after: 'c' }],
  [['a', '\n', 'c'], { before: 'a', token: '↵', after: '\nc' }],
  [['a', '', '量', 'c'], { before: 'a', token: '量', after: 'c' }],
  [['a', ''], { before: 'a', token: '\ufffd', after: '' }],
])('the token at which %j parts can be seen', (pieces, parts) => {
  expect(splitAtParting({ pieces, partsAt: 1 })).toEqual(parts);
});

test('the report has the answers, and a prompt stays text', async () => {
  const prompts = ['<img src=x> & <b>so</b>'];
  const candidates = [{ format: 'uint2' }];
  const comparison = await engine().compare({
    reference: SAMPLE,
    candidates,
    generate: { prompts, newTokens: 8 },
  });
  const { out } = await engine().report({
    reference: SAMPLE,
    comparison,
    out: path.join(scratch(), 'report.html'),
  });
  const { document } = parseHTML(readFileSync(out, 'utf8'));
  const texts = (selector) => [...document.querySelectorAll(selector)].map((own) => own.textContent);
  const [answer] = comparison.candidates[0].generation.answers;
  expect(texts('h3')).toEqual(prompts);
  expect(texts('.answers h4')).toEqual(['Original', `uint2: parts at token ${answer.partsAt + 1}`]);
  expect(texts('mark')).toEqual([splitAtParting(answer).token]);
  expect(texts('td')).toContain('0 of 1');
});
