import { readdirSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { fixture, put } from '../support/files.mjs';
import { cli, scratch } from '../support/harness';

const F32 = fixture('gguf/llama/f32.gguf');

test('metadata edits, previews and lists', () => {
  const folder = scratch();
  const out = path.join(folder, 'new.gguf');
  const template = put(path.join(folder, 'a.jinja'), '{{ messages[0].content }}\n{{ eos_token }}');
  const chat = put(path.join(folder, 'chat.json'), [{ role: 'user', content: 'Hello' }]);
  const edits = [
    '--chat-template',
    `rag=${template}`,
    '--set',
    'general.name=a=b',
    '--remove',
    'general.type',
  ];
  const { status, stdout } = cli('metadata', F32, ...edits, '--preview', chat, '--out', out);
  expect(status).toBe(0);
  expect(stdout).toContain('--- tokenizer.chat_template.rag\nHello\n</s>\n--- special tokens: </s> (2)');
  expect(stdout).toContain('removed general.type: "model"');
  expect(cli('metadata', out).stdout).toMatch(/^general\.name +string +"a=b"$/m);
});

test('metadata exits with 1 for a bad value and 2 for a wrong call, and writes nothing', () => {
  const out = path.join(scratch(), 'new.gguf');
  expect(cli('metadata', F32, '--set', 'llama.context_length=long', '--json')).toMatchObject({
    status: 1,
    json: { problems: [{ severity: 'error', key: 'llama.context_length' }] },
  });
  expect(cli('metadata', F32, '--set', 'general.name=str:a', '--out', out)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('Write general.name=a'),
  });
  expect(readdirSync(path.dirname(out))).toEqual([]);
});
