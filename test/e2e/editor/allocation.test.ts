/** The allocation editor and the format explorer, in the installed .vsix. */

import path from 'node:path';

import { expect } from 'vitest';

import { pixels } from '../../support/editor.mjs';
import { readJson } from '../../support/files.mjs';
import { poll, test, useWorkspace } from '../../support/shared-editor.mjs';

useWorkspace();

test('the slider and a pin edit the recipe, with undo, and Run measures it', async ({ editor }) => {
  await editor.rightClick('sample', 'Allocate Bits');
  const view = await editor.view('ql-allocation input[type=range]:enabled');
  const [outlook, title] = [
    () => view.locator('output').textContent(),
    () => view.locator('.tensor .section-title').first().innerText(),
  ];
  expect(await outlook()).toMatch(/^4\.25 bits/);
  const before = (await pixels(view.locator('ql-model-map canvas'))).all;

  await view.getByRole('slider').fill('3');
  await poll(outlook).toMatch(/^3\.00 bits/);
  await view.locator('.pin vscode-single-select').click();
  await view.locator('.pin .option', { hasText: /grid8\s*$/ }).click();
  await poll(title).toMatch(/grid8 /);
  expect(await outlook()).toMatch(/^3\.00 bits/);
  expect((await pixels(view.locator('ql-model-map canvas'))).all).not.toEqual(before);

  const saved = async () => (
    await editor.page.keyboard.press('Control+S'),
    readJson(path.join(editor.workspace, 'sample.quantlens.json'))
  );
  await poll(saved).toMatchObject({
    model: 'sample',
    bits: 3,
    overrides: [{ pattern: 'model.layers.0.self_attn.q_proj.weight', format: 'grid8' }],
  });
  await editor.command('Undo');
  await poll(title).not.toMatch(/grid8 /);

  await view.getByRole('button', { name: 'Run' }).click();
  await poll(() => view.locator('.run').innerText()).toMatch(
    /At 3\.00 bits: KL 0\.\d+ ± 0\.\d+, where 0\.\d+ was predicted/,
  );
  expect(await view.locator('ql-curves circle').count()).toBe(2);
  await editor.command('View: Revert and Close Editor');
});

test('the explorer draws any format, and says what is wrong with a mistyped one', async ({ editor }) => {
  await editor.command('Quantlens: Explore Formats');
  const view = await editor.view('ql-explorer .histogram');
  for (const format of ['laplace3', 'studnet4']) {
    await view.getByPlaceholder('laplace3').last().fill(format);
    await editor.page.keyboard.press('Enter');
  }
  await poll(() => view.locator('.histogram').count()).toBe(5);
  await poll(() => view.getByRole('alert').textContent()).toMatch(/Did you mean "student4"/);
});
