/** A fresh profile, used as a new user would. Its folder is not trusted. */

import { cpSync } from 'node:fs';
import path from 'node:path';

import { PNG } from 'pngjs';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';

import { Editor } from '../../support/editor.mjs';
import { f32, fixture, put, saveTensors } from '../../support/files.mjs';
import { SAMPLE } from '../../support/running';
import { poll } from '../../support/shared-editor.mjs';
import { normals } from '../../support/synthetic.mjs';

let editor;
const row = (name) => editor.page.locator('.sidebar').getByRole('treeitem', { name }).first();
const live = (rows) =>
  saveTensors(path.join(editor.workspace, 'live.safetensors'), { '=1+1': f32([rows, 4], normals(4 * rows)) });

beforeAll(async () => {
  editor = await Editor.start({
    isTrusted: false,
    settings: { 'security.workspace.trust.startupPrompt': 'never' },
    viewport: { width: 1500, height: 900 },
    fill(workspace) {
      put(path.join(workspace, 'a.quantlens.json'), { model: SAMPLE, out: 'made', format: 'nf4' });
      put(path.join(workspace, '.vscode/settings.json'), { 'quantlens.memory': '1kB' });
      cpSync(
        fixture('models/llama'),
        path.join(workspace, '../.cache/huggingface/hub/models--owner--tiny/snapshots/0'),
        { recursive: true },
      );
    },
  });
  // It comes late, and pushes the whole window down.
  await editor.page.locator('.part.banner', { hasText: 'Restricted Mode' }).waitFor();
});

afterEach(async () => {
  expect(editor.complaints).toEqual([]);
  await editor.clear();
});

afterAll(() => editor?.stop());

test("Restricted Mode follows no recipe, and the workspace's settings bind no job below", async () => {
  await editor.rightClick('a.quantlens.json', 'Run Recipe');
  await editor.notice('Restricted Mode does not follow them').waitFor();
});

test('the walkthrough leads to saliency and to a comparison, which exports and outlives a reload', async () => {
  const step = async (title, button) => {
    await editor.command('Welcome: Open Walkthrough');
    await editor.pick('Get Started with Quantlens');
    await editor.page.locator('.getting-started-step', { hasText: title }).click();
    await editor.page.getByRole('button', { name: button, exact: true }).click();
  };
  await step('See which weights matter', 'Show Saliency');
  const saliency = await editor.view('ql-heatmap canvas[data-drawn^=saliency]');
  expect(await saliency.locator('.term', { hasText: 'Saliency' }).getAttribute('title')).toMatch(
    /how much a weight matters/,
  );
  await saliency.locator('ql-heatmap .corner button').first().press('Enter');
  await editor.pick('PNG');
  expect(PNG.sync.read(await editor.saveAs('saliency.png')).width).toBeGreaterThan(1000);

  await editor.command('View: Close All Editor Groups');
  await step('Compare formats', 'Compare Formats');
  let view = await editor.view('ql-compare tbody tr');
  for (const format of ['fp8', 'uint5', 'uint3', 'nf4', 'mxfp4']) {
    const remove = view.getByRole('button', { name: `Remove ${format}` });
    await remove.press('Enter');
    await remove.waitFor({ state: 'detached' });
  }
  await poll(() => view.locator('.error-bar').count()).toBe(2);
  await view.getByRole('button', { name: 'Export “Comparison” as CSV' }).click();
  expect(String(await editor.saveAs('scores.csv'))).toMatch(
    /^name,bitsPerWeight,.*\nuint4.*\nnvfp4,4\.5\d*,\d+,0\.\d+,0\.\d+/,
  );
  await view.getByRole('button', { name: 'HTML report' }).click();
  expect(String(await editor.saveAs('report.html'))).toMatch(/<h1>sample, quantized/);
  await view.getByRole('button', { name: 'Copy as a command line' }).click();
  await poll(() => editor.page.evaluate(() => navigator.clipboard.readText())).toMatch(
    /^quantlens compare \S+sample --format \S*uint4\S* --format nvfp4 --text$/,
  );

  await editor.command('Developer: Reload Window');
  await poll(() => view.isDetached()).toBe(true);
  view = await editor.view('ql-compare .error-bar');
  expect(await view.locator('tbody tr').count()).toBe(2);
});

test('the side bar lists checkpoints and jobs, and a file that changes is shown anew', async () => {
  await editor.page.locator('.activitybar').getByRole('tab', { name: 'Quantlens' }).click();
  await row(/owner.*tiny/).waitFor();

  live(2);
  await row(/live/).click();
  await editor.view('ql-tensor-list >> text=2 × 4');
  live(3);
  const view = await editor.view('ql-tensor-list >> text=3 × 4');
  await view.getByRole('button', { name: 'Export “Tensors” as CSV' }).press('Enter');
  expect(String(await editor.saveAs('tensors.csv'))).toContain("\n'=1+1,3x4,f32,32,48");

  await row(/live/).click({ button: 'right' });
  await editor.page.getByRole('menuitem', { name: 'Check Model' }).click({ delay: 200 });
  await row(/^Check live.*\sdone in/).waitFor();

  await editor.command('Quantlens: Clear Cache');
  await editor.notice(/Freed [\d.]+ MB/).waitFor();
  await editor.command('Quantlens: Show Log');
  await editor.page
    .locator('.output-view')
    .getByText(/Started:\squantlens\scheck/)
    .first()
    .waitFor();
});
