/** The views that run a model, on the bundled sample. */

import { cpSync, readdirSync } from 'node:fs';
import path from 'node:path';

import { expect } from 'vitest';

import { faultsOf, pixels } from '../../support/editor.mjs';
import { SAMPLE } from '../../support/running';
import { poll, test, useWorkspace } from '../../support/shared-editor.mjs';
import { saveSparseLlama } from '../../support/synthetic.mjs';

useWorkspace((workspace) => {
  const slow = saveSparseLlama(path.join(workspace, 'slow'), {
    layers: 40,
    width: 512,
    hidden: 1024,
    vocabulary: 1024,
  });
  cpSync(path.join(SAMPLE, 'tokenizer.json'), path.join(slow, 'tokenizer.json'));
});

test('Show Saliency goes from the map to one weight, beside its error', async ({ editor }) => {
  await editor.rightClick('sample', 'Show Saliency');
  const view = await editor.view('ql-heatmap canvas[data-drawn^=saliency]');
  const [saliency, error] = ['saliency', 'error'].map((layer) =>
    view.locator(`ql-heatmap canvas[data-drawn^=${layer}]`),
  );
  for (const canvas of [view.locator('ql-model-map canvas'), saliency, error])
    expect(new Set((await pixels(canvas)).all).size).toBeGreaterThan(20);

  const before = (await pixels(error)).all;
  await saliency.press('+');
  await poll(async () => (await pixels(error)).all).not.toEqual(before);
  await saliency.press('Enter');
  await poll(() => view.locator('figcaption').allTextContents()).toEqual(
    expect.arrayContaining([
      expect.stringMatching(/Row 64, column 64: saliency \d/),
      expect.stringMatching(/Row 64, column 64: weight/),
    ]),
  );

  await view.getByRole('tab', { name: 'Activations' }).click();
  await view.locator('ql-heatmap canvas[data-drawn^=activations]').hover();
  await poll(() => view.locator('.tooltip').innerText()).toMatch(
    /Token \d+ \(.+\), channel \d+\s+Activation/,
  );

  await view.getByRole('tab', { name: 'Blame' }).click();
  await view.getByRole('button', { name: 'Measure' }).click();
  await poll(() => view.locator('ql-curves circle').count()).toBe(6);
});

test('a job can be cancelled, and leaves nothing half done', async ({ editor }) => {
  await editor.rightClick('slow', 'Show Saliency');
  const view = await editor.view('ql-saliency .progress >> text=left');
  await view.getByRole('button', { name: 'Cancel' }).click();
  await view.getByRole('button', { name: 'Run the model' }).waitFor();
  expect(
    readdirSync(path.join(editor.home, '.cache/quantlens')).filter((name) => name.includes('partial')),
  ).toEqual([]);
});

test('Compare shows KL with error bars, and the predictions for each token', async ({ editor }) => {
  await editor.rightClick('sample', 'Compare Formats');
  const view = await editor.view('ql-heatmap canvas[data-drawn]');
  const places = await view.getByRole('button', { name: 'Remove nf4' }).evaluateHandle((button) => {
    const seen = new Set();
    setInterval(() => seen.add(JSON.stringify(button.getBoundingClientRect())), 20);
    return seen;
  });
  await poll(() => view.locator('.error-bar').count()).toBe(7);
  expect(await places.evaluate((seen) => [...seen]), 'a button stays put while results arrive').toHaveLength(
    1,
  );
  expect(await view.getByRole('row', { name: 'nvfp4' }).innerText()).toMatch(/0\.\d+ ± 0\.\d+/);
  await view.locator('[data-position="10"]').hover();
  await poll(() => view.locator('.predictions tr').count()).toBe(6);
});

test("Compare shows the ticked candidates' answers to the user's prompts", async ({ editor }) => {
  await editor.rightClick('sample', 'Compare Formats');
  const view = await editor.view('ql-heatmap canvas[data-drawn]');
  const answers = view.getByRole('region', { name: 'Answers' });
  await answers.getByRole('textbox', { name: 'Prompts' }).fill('The river\n\n<b>Bold</b>');
  await answers.getByRole('button', { name: 'Generate' }).click();
  await poll(() => answers.locator('.parting').count()).toBe(6);
  expect(await answers.locator('tbody th').allTextContents()).toEqual(['The river', '<b>Bold</b>']);
  expect(await answers.locator('td').first().innerText()).toMatch(/^d the laffake/);
  await view.getByRole('row', { name: 'uint3' }).locator('vscode-checkbox').click();
  await poll(() => answers.locator('td:nth-child(5) mark').count()).toBe(2);
  expect(await faultsOf(view)).toEqual([]);
});
