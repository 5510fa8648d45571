import { readdirSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { readSweep } from '../../src/engine/sweep/files';
import { openModel } from '../../src/loading/open';
import { planModel } from '../../src/plan/model-plan';
import { resolveRequest } from '../../src/plan/recipe-file';
import { put, readJson, root } from '../support/files.mjs';
import { cli, engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const text = { sequences: 2, length: 64 };
const GRID = { method: ['rtn', 'gptq'], format: ['int3', 'nf4'] };

function saveSweep(fields, folder = scratch()) {
  const contents = {
    model: path.relative(folder, SAMPLE),
    text,
    recipe: { calibration: { sequences: 2, length: 64 } },
    grid: GRID,
    ...fields,
  };
  return put(path.join(folder, 'small.quantlens-sweep.json'), contents);
}

test('a sweep scores each point as compare does, and running it again measures only what is new', async () => {
  const file = saveSweep({ points: [{ method: 'qep', format: 'int3', alpha: 0.2 }] });
  const first = await engine().sweep({ file });
  expect(first.points.map(({ name }) => name)).toEqual([
    'rtn int3',
    'rtn nf4',
    'gptq int3',
    'gptq nf4',
    'qep int3 alpha=0.2',
  ]);
  const candidate = {
    method: 'qep',
    format: 'int3',
    set: ['alpha=0.2'],
    calibration: { sequences: 2, length: 64 },
  };
  expect(first.points[4].score.kl).toBe(
    (await engine().compare({ reference: SAMPLE, candidates: [candidate], text })).candidates[0].kl,
  );

  saveSweep({ grid: { ...GRID, format: ['int3', 'int5'] } }, path.dirname(file));
  const measured = new Set();
  const second = await engine().sweep({ file }, { update: ({ message }) => measured.add(message) });
  expect([
    second.skipped,
    second.points.length,
    [...measured].filter((name) => !name.includes('int5')),
  ]).toEqual([2, 7, []]);
  expect(second.out).toBe(path.join(path.dirname(file), 'small.quantlens-results.json'));
  expect(readJson(second.out).model).toBe(
    path.relative(path.dirname(file), SAMPLE).replaceAll(path.sep, '/'),
  );
  expect((await engine().results({ file: second.out })).points.map(({ score }) => score.kl)).toEqual(
    second.points.map(({ score }) => score.kl),
  );
});

test('claims are judged by the KL of their points, on the model that the command names', () => {
  const points = [
    { name: 'coarse', format: 'int2' },
    { name: 'fine', format: 'int8' },
    { name: 'the same', format: 'int8' },
  ];
  const claims = [
    { says: 'More bits help', order: ['the same', 'coarse'] },
    { says: 'Fewer do', order: ['coarse', 'fine'] },
  ];
  const file = saveSweep({ model: 'another', recipe: {}, grid: undefined, points, claims });
  const out = path.join(scratch(), 'mine.json');
  const { stdout, status } = cli('sweep', file, '--model', SAMPLE, '--out', out);
  expect(stdout).toMatch(/Holds: More bits help\n {2}the same has \d+% less KL than coarse/);
  expect(stdout).toMatch(/Does not hold: Fewer do\n {2}coarse has \d+% more KL than fine/);
  expect([status, readJson(out).points.length]).toEqual([0, 2]);
});

test.each(readdirSync(path.join(root, 'media/sweeps')).map((file) => file.split('.')[0]))(
  'each point of the bundled sweep %s can be planned, with nothing that it asks for unused',
  async (name) => {
    const { points, claims, out } = await readSweep({ file: name, model: SAMPLE });
    expect([claims.length > 0, out]).toEqual([true, path.resolve(`sample-${name}.quantlens-results.json`)]);
    for (const { recipe } of points) {
      const { problems } = await planModel(await openModel(SAMPLE), await resolveRequest(recipe), 'folder');
      expect(
        problems.filter(({ severity, message }) => severity === 'error' || /does nothing/.test(message)),
      ).toEqual([]);
    }
  },
);

test('a name that is no file and no bundled sweep gets the list', async () => {
  await expect(engine().sweep({ file: 'qpe' })).rejects.toThrow(/Did you mean "qep".*loaq/);
});

test('a point that cannot work is named, and the others are kept', () => {
  const { status, json } = cli('sweep', saveSweep({ grid: { format: ['int4:block=48', 'int4'] } }), '--json');
  expect([status, json.points.map(({ score }) => !!score)]).toEqual([1, [false, true]]);
  expect(json.problems[0].message).toMatch(/^int4:block=48: .*does not divide/);
});

test('results for another text, or a file that holds none, are not replaced unasked', async () => {
  const file = saveSweep({ grid: { format: ['int4'] } });
  const { out } = await engine().sweep({ file });
  saveSweep({ grid: { format: ['int4'] }, text: { sequences: 1, length: 64 } }, path.dirname(file));
  await expect(engine().sweep({ file })).rejects.toThrow(/another model or text.*--force/);
  put(out, { notes: 'mine' });
  await expect(engine().sweep({ file })).rejects.toThrow(/does not hold the results/);
  expect([readJson(out), (await engine().sweep({ file, force: true })).tokens]).toEqual([
    { notes: 'mine' },
    64,
  ]);
});

test.each([
  [{ version: 2 }, /version 2.*Update Quantlens/],
  [{ gird: {} }, /Did you mean "grid"/],
  [{ grid: {} }, /no "grid"/],
  [{ model: undefined }, /no "model".*--model/],
  [{ claims: [{ says: '', order: ['rtn nf4', 'gptq nf3'] }] }, /Did you mean "gptq nf4"/],
  [{ grid: { method: ['gtpq'] } }, /Did you mean "gptq"/],
  [{ grid: { method: ['qep'], alhpa: [0.1] } }, /Did you mean "alpha"/],
])('%j is refused before any work, naming the file', async (fields, message) => {
  await expect(engine().sweep({ file: saveSweep(fields) })).rejects.toThrow(
    new RegExp(`small.quantlens-sweep.json.*${message.source}`),
  );
});
