import { appendFileSync, cpSync, existsSync, readFileSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';
import { parse } from 'yaml';

import { placeLabels } from '../../src/charts/point-labels';
import { placeCard, writeSealed } from '../../src/engine/card/placing';
import { explainFigures } from '../../src/protocol/card';
import { formatEstimate } from '../../src/protocol/wording';
import { put } from '../support/files.mjs';
import { cli, engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const SOURCE_CARD = '---\nlicense: mit\ntags: [onnx, chat]\nmodel-index: [{ name: scores }]\n---\n# Theirs\n';

test('--card measures a folder beside the usual format, and its recipe makes the same weights', async () => {
  const home = scratch();
  const source = path.join(home, '[a](b)');
  cpSync(SAMPLE, source, { recursive: true });
  put(path.join(source, 'README.md'), SOURCE_CARD);
  const out = path.join(home, 'small');
  const flags = [
    '--runtime',
    'vllm',
    '--format',
    'int4',
    '--method',
    'gptq',
    '--sequences',
    '1',
    '--length',
    '64',
  ];
  const { card } = cli('quantize', source, ...flags, '--out', out, '--card', '--json').json;
  expect([card.file, card.usual.name, card.usual.bytes]).toEqual([
    path.join(out, 'README.md'),
    'int4:block=64',
    card.result.bytes,
  ]);
  expect(card.result.kl).not.toBe(card.usual.kl);

  const text = readFileSync(card.file, 'utf8');
  expect(parse(/^---\n(.*?)---/s.exec(text)[1])).toEqual({ license: 'mit', tags: ['chat'] });
  for (const part of [
    formatEstimate(card.usual.kl, card.usual.klError),
    'vllm serve small',
    '# Theirs',
    '\\[a\\](b)',
  ])
    expect(text).toContain(part);
  expect(text).not.toContain(home);
  expect(readFileSync(path.join(out, /!\[.*\]\((.*)\)/.exec(text)[1]), 'utf8')).toMatch(
    /class="forecast".*size-mark rival/s,
  );

  const recipe = put(path.join(home, 'recipe.quantlens.json'), /```json\n(.*?)```/s.exec(text)[1]);
  await engine().quantize({ path: source, recipe, out: path.join(home, 'again') });
  const [first, second] = ['small', 'again'].map((name) =>
    readFileSync(path.join(home, name, 'model.safetensors')),
  );
  expect(first.equals(second)).toBe(true);
});

test('a card replaces only an unedited card, or the copy of the source’s', async () => {
  const folder = scratch();
  const readme = path.join(folder, 'README.md');
  const placeOf = async (model) => path.basename((await placeCard(model, SOURCE_CARD)).file);
  put(readme, SOURCE_CARD);
  expect(await placeOf({ folder })).toBe('README.md');
  await writeSealed(readme, 'Ours\n');
  expect(await placeOf({ folder })).toBe('README.md');
  appendFileSync(readme, 'A note of mine.\n');
  expect(await placeCard({ folder }, SOURCE_CARD)).toMatchObject({
    file: path.join(folder, 'quantlens-card.md'),
    remarks: [{ message: expect.stringMatching(/README\.md .* is kept/) }],
  });

  const gguf = { name: 'small', path: path.join(folder, 'small.gguf') };
  expect(await placeOf(gguf)).toBe('small.md');
  put(path.join(folder, 'small.md'), 'Mine');
  put(path.join(folder, 'small.svg'), '<svg/>');
  expect(await placeCard(gguf)).toMatchObject({ chart: path.join(folder, 'small-2.svg') });
  expect(await placeOf(gguf)).toBe('small-2.md');
});

test('a model with no record gets no card', async () => {
  await expect(engine().card({ path: SAMPLE })).rejects.toThrow(/no record of what it was made from/);
  expect(existsSync(path.join(SAMPLE, 'quantlens-card.md'))).toBe(false);
});

test.for([
  [0.05, 90, '50% less KL than the usual q4_0, in a file that is 10% smaller'],
  [0.102, 100, 'about the same KL as the usual q4_0, in a file of the same size'],
  [0.12, 105, '20% more KL than the usual q4_0, in a file that is 5% larger'],
  [0.35, 100, '3.5 times the KL of the usual q4_0'],
])('a KL of %f in %i bytes is put in words', ([kl, bytes, words]) => {
  const usual = { name: 'q4_0', kl: 0.1, klError: 0.002, bytes: 100 };
  expect(explainFigures({ result: { kl, klError: 0.002, bytes, top1: 0.9 }, usual }).join(' ')).toContain(
    words,
  );
});

test('the names of crowded points stay apart, and inside the chart', () => {
  const points = [0, 1, 2, 3].map((index) => ({ x: 290 + 2 * index, y: 100 + 3 * index, label: 'q4_k_m' }));
  const places = placeLabels(points, { width: 310, height: 200 }, []);
  for (const [index, { left, middle }] of places.entries()) {
    expect(left + 36).toBeLessThan(310);
    for (const other of places.slice(0, index))
      expect(Math.abs(other.left - left) > 36 || Math.abs(other.middle - middle) > 11).toBe(true);
  }
});
