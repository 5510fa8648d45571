/** Editing a GGUF's metadata, in the installed .vsix. */

import { cpSync } from 'node:fs';
import path from 'node:path';

import { expect } from 'vitest';

import { faultsOf } from '../../support/editor.mjs';
import { fixture } from '../../support/files.mjs';
import { engine } from '../../support/harness';
import { poll, test, useWorkspace } from '../../support/shared-editor.mjs';

useWorkspace((workspace) => cpSync(fixture('gguf/llama/f32.gguf'), path.join(workspace, 'tiny.gguf')));

test('a template is previewed with the edited stop token, and both are saved to a new file', async ({
  editor,
}) => {
  await editor.rightClick('tiny.gguf', 'Edit GGUF Metadata');
  const view = await editor.view('ql-template-editor');
  const template = '<b>{{ messages[-1].content }}</b>{{ eos_token }}';
  await view.getByRole('textbox', { name: 'Chat template' }).fill(template);

  await view.getByRole('tab', { name: 'Keys' }).click();
  await view.getByRole('textbox', { name: 'tokenizer.ggml.eos_token_id' }).fill('<unk>');
  await view.getByRole('heading', { name: '2 pending changes' }).waitFor();
  expect(await faultsOf(view)).toEqual([]);

  await view.getByRole('tab', { name: 'Chat Template' }).click();
  await poll(() => view.locator('.rendered pre').textContent()).toBe('<b>And in a nibble?</b><unk>');
  expect(await view.locator('.rendered .special-token').allTextContents()).toEqual(['<unk>']);
  expect(await faultsOf(view)).toEqual([]);

  await view.getByRole('button', { name: 'Save As' }).click();
  await editor.saveAs('new.gguf');
  await view.getByRole('heading', { name: '2 changes saved in new.gguf' }).waitFor();
  const { metadata } = await engine().metadata({ path: path.join(editor.workspace, 'new.gguf') });
  expect(metadata.slice(-2)).toMatchObject([{ token: '<unk>' }, { value: template }]);
});
