/** Files give the same result however an editor saved them. */

import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { openCorpus } from '../../src/loading/corpus';
import { openCheckpoint } from '../../src/checkpoint/open';
import { readSweep } from '../../src/engine/sweep/files';
import { readDocuments } from '../../src/model/text/documents';
import { fixture, put, readJson } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { altered } from '../support/running';

const SAVERS = Object.entries({
  'a byte-order mark': (text) => `\ufeff${text}`,
  'UTF-16 and CRLF': (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'big-endian UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'Windows-1252': (text) => Buffer.from(text.replaceAll('’', '\x92'), 'latin1'),
  'blank lines': (text) => `\n\n${text.replaceAll('\n', '\n \n')}\n\n`,
});
const NAME = 'l’été 2';
const spelled = (value) => JSON.stringify(value, null, 2);

describe.each(SAVERS)('with %s', (_, save) => {
  test('a recipe', async () => {
    const folder = scratch();
    const file = put(
      path.join(folder, 'A.QUANTLENS.JSON'),
      save(`// Mine.\n{\n"model": "${NAME}",\n"size": "3.5 GiB",\n}`),
    );
    expect(await engine().recipe({ file })).toEqual({ model: path.join(folder, NAME), size: '3.5 GiB' });
  });

  test('a sweep', async () => {
    const folder = scratch();
    const sweep = await readSweep({
      file: put(path.join(folder, 'A.JSON'), save(spelled({ model: NAME, grid: { format: ['nf4'] } }))),
    });
    expect(sweep).toMatchObject({ model: path.join(folder, NAME), points: [{ name: 'nf4' }] });
  });

  test('a config', async () => {
    const folder = altered(fixture('models/llama'), {});
    const config = { ...readJson(path.join(folder, 'config.json')), _name_or_path: NAME };
    put(path.join(folder, 'config.json'), save(spelled(config)));
    expect(await openCheckpoint(folder)).toMatchObject({ config, problems: [] });
  });

  test('JSON lines', async () => {
    const lines = [NAME, 'and more'].map((text) => JSON.stringify({ text })).join('\n');
    const file = put(path.join(scratch(), 'A.JSONL'), save(lines));
    const documents = [];
    for await (const document of readDocuments(await openCorpus(file), [])) documents.push(document);
    expect(documents).toEqual([NAME, 'and more']);
  });
});

test('UTF-16 with no mark cannot be told from binary, and that is said', async () => {
  const folder = altered(fixture('models/llama'), {});
  const config = put(path.join(folder, 'config.json'), Buffer.from('{"a": 1}', 'utf16le'));
  const cause = /UTF-16 with no byte-order mark. Save it as UTF-8/;
  expect((await openCheckpoint(folder)).problems[0].message).toMatch(cause);
  await expect(engine().recipe({ file: config })).rejects.toThrow(cause);
});

test.each([
  ['Windows-1251', Buffer.from('{\n"model": "\xec\xee\xe4\xe5\xeb\xfc"}', 'latin1')],
  [
    'UTF-8 with a stray byte',
    Buffer.concat([Buffer.from('// l’été\n{"model": "'), Buffer.of(0xe9, 34, 125)]),
  ],
])('%s is not misread as Windows-1252', async (_, bytes) => {
  await expect(
    engine().recipe({ file: put(path.join(scratch(), 'a.quantlens.json'), bytes) }),
  ).rejects.toThrow(/a\.quantlens\.json, line 2: it is neither UTF-8 nor Windows-1252/);
});

test('UTF-32 starts with the mark of UTF-16, and is not misread as that', async () => {
  const file = put(path.join(scratch(), 'a.quantlens.json'), Buffer.from('\ufeff\0{\0}\0', 'utf16le'));
  await expect(engine().recipe({ file })).rejects.toThrow(/holds NUL bytes/);
});
