/** The Quantize page, in the installed .vsix. */

import { readFileSync, statSync } from 'node:fs';
import path from 'node:path';

import { expect } from 'vitest';

import { faultsOf, pixels } from '../../support/editor.mjs';
import { put, readJson } from '../../support/files.mjs';
import { poll, test, useWorkspace } from '../../support/shared-editor.mjs';

const calibration = { sequences: 2, length: 64 };

useWorkspace((workspace) => {
  put(path.join(workspace, 'old.quantlens.json'), {
    model: 'sample',
    method: 'optimal-formats',
    bits: 4.25,
    calibration,
  });
});

async function type(view, label, text) {
  await view.getByRole('textbox', { name: label }).fill(text);
  await view.getByRole('textbox', { name: label }).press('Enter');
}

test('a Hub id becomes a measured GGUF that fits a memory, with no format named', async ({ editor }) => {
  await editor.command('Quantlens: Quantize…');
  await editor.pick('A model on the Hub');
  await editor.page.getByPlaceholder('owner/name').fill('owner/fitted');
  await editor.page.keyboard.press('Enter');
  const view = await editor.view('ql-quantize .size-mark.usual');
  expect(await view.locator('.forecast').count()).toBe(0);

  await view.getByRole('tab', { name: 'Memory' }).click();
  await type(view, 'Fit in', '1kB');
  await view.getByText('Too much', { exact: true }).waitFor();
  await poll(() => view.locator('.run .problems .error').count()).toBe(1);
  const run = view.getByRole('button', { name: /^Download .* and Run/ });
  expect(await run.isEnabled()).toBe(false);
  await type(view, 'Fit in', '1.5GB');
  await view.getByText('Left', { exact: true }).waitFor();
  await view.getByRole('radio', { name: 'Quick' }).check({ force: true });
  await view.getByText(/on a part of the text/).waitFor();
  await run.click();

  await poll(() => view.locator('.figures p').textContent()).toMatch(/Practically the same.*the usual q8_0/s);
  const out = path.join(editor.workspace, 'fitted-auto-fit-1.5GB.gguf');
  expect(await view.locator('.run-line code').textContent()).toBe(
    'llama-cli -m ./fitted-auto-fit-1.5GB.gguf -c 256',
  );
  expect(statSync(out).size).toBeLessThan(1.5e6);
  expect(readFileSync(out.replace(/gguf$/, 'md'), 'utf8')).toContain('base_model: owner/fitted');
  expect(readJson(path.join(editor.workspace, 'fitted.quantlens.json'))).toEqual({
    version: 1,
    model: 'hf:owner/fitted',
    runtime: 'llama.cpp',
    method: 'auto',
    fit: '1.5GB',
    effort: 'quick',
  });
  await view.locator('.forecast').waitFor({ state: 'attached' });
  expect(await faultsOf(view)).toEqual([]);
});

test('the slider and a pin edit a recipe that names no runtime, with undo', async ({ editor }) => {
  await editor.rightClick('old.quantlens.json', 'Open in the Quantize Page');
  const view = await editor.view('ql-quantize .forecast');
  const outlook = () => view.locator('output').innerText();
  const title = () => view.locator('.tensors .section-title').first().innerText();
  expect(await outlook()).toMatch(/4\.25 bits.*predicted KL/s);
  expect(await view.getByRole('radio', { name: 'Quantlens' }).isChecked()).toBe(true);
  const before = (await pixels(view.locator('ql-model-map canvas'))).all;

  await view.getByRole('slider').fill('3');
  await poll(outlook).toMatch(/3\.00 bits/);
  await view.locator('.pin vscode-single-select').click();
  await view.locator('.pin .option', { hasText: /grid8\s*$/ }).click();
  await poll(title).toMatch(/grid8 /);
  expect(await outlook()).toMatch(/3\.00 bits/);
  expect((await pixels(view.locator('ql-model-map canvas'))).all).not.toEqual(before);

  const saved = async () => {
    await editor.page.keyboard.press('Control+S');
    return readJson(path.join(editor.workspace, 'old.quantlens.json'));
  };
  await poll(saved).toMatchObject({
    bits: 3,
    overrides: [{ pattern: 'model.layers.0.self_attn.q_proj.weight', format: 'grid8' }],
  });
  await editor.command('Undo');
  await poll(title).not.toMatch(/grid8 /);
  await editor.command('View: Revert and Close Editor');
});
