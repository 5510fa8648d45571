/** What users stored with a release must open in every later one. These fixtures are never written again. */

import { readdirSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { PACKED_VERSION } from '../../src/checkpoint/layouts/packed/schema';
import { RECORD_VERSION } from '../../src/checkpoint/output/record';
import { readResults, readSweep } from '../../src/engine/sweep/files';
import { RECIPE_VERSION } from '../../src/protocol/recipe';
import { SWEEP_VERSION } from '../../src/protocol/sweep';
import { fixture, readJson } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';

const VERSIONS = readdirSync(fixture('stored'));
const reference = fixture('models/llama');

test('there is a fixture for the version of each kind of file', () => {
  for (const version of [PACKED_VERSION, RECORD_VERSION, RECIPE_VERSION, SWEEP_VERSION])
    expect(VERSIONS).toContain(String(version));
});

describe.each(VERSIONS)('version %s', (version) => {
  const stored = (name) => fixture('stored', version, name);
  const [expected, text] = [readJson(stored('expected.json')), { file: stored('ids.jsonl'), sequences: 4 }];

  test.each(Object.entries(expected))(
    '%s has the weights, and the KL, that it had',
    async (name, figures) => {
      const { candidates } = await engine().compare({
        reference,
        candidates: [{ path: stored(name) }],
        text,
      });
      for (const [key, value] of Object.entries(figures))
        expect(candidates[0][key] / value, key).toBeCloseTo(1, key === 'kl' ? 1 : 3);
    },
  );

  test('its record gives the original and the pictures', async () => {
    const { original, pictures } = await engine().inspect({ path: stored('packed') });
    expect([original, pictures.map(({ title }) => title)]).toEqual([
      reference,
      expect.arrayContaining(['Error by depth']),
    ]);
  });

  test('the recipe gives each tensor the format that it gave', async () => {
    const made = await engine().quantize({
      path: reference,
      recipe: stored('recipe.quantlens.json'),
      out: path.join(scratch(), 'out'),
    });
    const formats = ({ tensors }) => Object.fromEntries(tensors.map(({ name, format }) => [name, format]));
    expect(formats(made)).toEqual(formats(readJson(stored('packed/quantlens-record.json'))));
  });

  test('the sweep asks for the points that its results hold', async () => {
    const [sweep, results] = [
      await readSweep({ file: stored('sweep.json') }),
      await readResults(stored('sweep.quantlens-results.json')),
    ];
    expect(results.points).toMatchObject(
      sweep.points.map(({ name }) => ({ name, score: { kl: expect.any(Number) } })),
    );
    expect([results.model, results.points.length]).toEqual([reference, 3]);
  });
});
