/** axe, on every view. Each takes another theme; QUANTLENS_EVERY_THEME=1 tries each in all of them. */

import path from 'node:path';

import { expect } from 'vitest';

import { faultsOf } from '../../support/editor.mjs';
import { put } from '../../support/files.mjs';
import { cli } from '../../support/harness';
import { SAMPLE } from '../../support/running';
import { test, useWorkspace, VIEWPORT } from '../../support/shared-editor.mjs';

const THEMES = ['Dark Modern', 'Light Modern', 'Dark High Contrast', 'Light High Contrast'];

useWorkspace((workspace) => {
  put(path.join(workspace, 'empty.safetensors'), '');
  const calibration = { sequences: 1, length: 32 };
  cli('quantize', SAMPLE, '--method', 'serq', '--sequences', '1', '--out', path.join(workspace, 'sorted'));
  put(path.join(workspace, 'budget.quantlens.json'), {
    model: 'sample',
    bits: 4,
    format: 'uint4',
    calibration,
  });
  put(path.join(workspace, 'endless.quantlens.json'), {
    model: 'sample',
    method: 'signround-v2',
    tuning: { steps: 1e5 },
    calibration,
  });
});

const tab = (name, selector) => async (view) => (
  await view.getByRole('tab', { name }).click(),
  view.locator(selector).first().waitFor()
);

const VIEWS = [
  [
    'inspector',
    (editor) => editor.rightClick('sorted', 'Inspect Model'),
    '.histogram',
    tab('Metadata', '.metadata'),
    tab('Method', 'ql-matrix'),
  ],
  [
    'saliency',
    (editor) => editor.rightClick('sample', 'Show Saliency'),
    '[data-drawn^=saliency]',
    tab('Activations', '.outliers'),
    tab('Blame', 'ql-blame'),
  ],
  ['compare', (editor) => editor.rightClick('sample', 'Compare Formats'), 'ql-token-text'],
  [
    'quantize',
    (editor) => editor.rightClick('budget.quantlens.json', 'Open in the Quantize Page'),
    'ql-quantize:has(.forecast) .efforts[aria-busy=false]',
  ],
  ['explorer', (editor) => editor.command('Quantlens: Explore Formats'), 'ql-explorer .histogram'],
  ['failure', (editor) => editor.file('empty.safetensors').click(), '.state.error'],
  [
    'training',
    async (editor) => (
      await editor.rightClick('endless.quantlens.json', 'Run Recipe'),
      editor.pick('by signround-v2')
    ),
    'ql-training .series path',
  ],
];

test.afterAll(async ({ editor }) => {
  await editor.page.setViewportSize(VIEWPORT);
  await editor.useTheme(THEMES[0]);
});

test.for(VIEWS)('%s', { timeout: 600_000 }, async ([name, open, selector, ...steps], { editor }) => {
  const turn = VIEWS.findIndex(([own]) => own === name) % THEMES.length;
  await editor.page.setViewportSize({ width: 1400, height: 860 });
  await open(editor);
  const [view, faults] = [await editor.view(selector), []];
  const themes = process.env.QUANTLENS_EVERY_THEME ? THEMES : [THEMES[turn]];
  for (const step of [() => {}, ...steps, () => editor.page.setViewportSize({ width: 720, height: 860 })]) {
    await step(view);
    for (const theme of themes) {
      const isShown = async () =>
        (await view.locator('body').getAttribute('data-vscode-theme-name')) === theme;
      if (!(await isShown())) await editor.useTheme(theme);
      await expect.poll(isShown, { timeout: 30_000 }).toBe(true);
      faults.push(...(await faultsOf(view)).map((fault) => `${theme}: ${fault}`));
    }
  }
  // It would train for ever, beside the tests that follow.
  if (name === 'training') await view.getByRole('button', { name: 'Cancel' }).press('Enter');
  expect([...new Set(faults)]).toEqual([]);
});
