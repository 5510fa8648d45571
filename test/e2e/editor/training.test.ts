/** Long work in the editor: a loss as it falls, and the results of a sweep. */

import { existsSync } from 'node:fs';
import path from 'node:path';

import { expect } from 'vitest';

import { put } from '../../support/files.mjs';
import { cli } from '../../support/harness';
import { test, useWorkspace } from '../../support/shared-editor.mjs';

useWorkspace((workspace) => {
  const calibration = { sequences: 2, length: 64 };
  put(path.join(workspace, 'endless.quantlens.json'), {
    model: 'sample',
    out: 'tuned',
    method: 'signround-v2',
    tuning: { steps: 1e5 },
    calibration,
  });
  const grid = { method: ['rtn', 'serq'], format: ['int3', 'int4'] };
  cli(
    'sweep',
    put(path.join(workspace, 'grid.json'), {
      model: 'sample',
      text: calibration,
      recipe: { calibration },
      grid,
    }),
  );
  cli(
    'quantize',
    path.join(workspace, 'sample'),
    '--method',
    'serq',
    '--sequences',
    '2',
    '--out',
    path.join(workspace, 'sorted'),
  );
});

test('a loss is drawn while it trains, and Cancel says how to go on', async ({ editor }) => {
  await editor.rightClick('endless.quantlens.json', 'Run Recipe');
  await editor.pick('by signround-v2');
  const view = await editor.view('ql-training .series path');
  await view.getByRole('button', { name: 'Cancel' }).click();
  await view.getByText('it goes on from here').waitFor();
  expect(existsSync(path.join(editor.workspace, 'tuned'))).toBe(false);
});

test("a method's matrices are drawn, and tell their values", async ({ editor }) => {
  await editor.rightClick('sorted', 'Inspect Model');
  const view = await editor.view('ql-inspector');
  await view.getByRole('tab', { name: 'Method' }).click();
  await view.getByRole('img', { name: /^Inputs as they come/ }).hover();
  await view.getByText(/Token \d+, channel \d+/).waitFor();
  expect(await view.locator('ql-matrix').count()).toBe(7);
});

test("a sweep's results open in Compare", async ({ editor }) => {
  await editor.file('grid.quantlens-results.json').click();
  const view = await editor.view('ql-compare .error-bar');
  expect(await view.locator('.error-bar').count()).toBe(4);
  await view.getByText('serq int3').first().waitFor();
});
