/** Other tools' checkpoints, GGUF, methods and recipes, in the installed .vsix. */

import { cpSync, readFileSync } from 'node:fs';
import path from 'node:path';

import { expect } from 'vitest';

import { fixture, loadTensors, put, readJson, saveTensors } from '../../support/files.mjs';
import { poll, test, useWorkspace } from '../../support/shared-editor.mjs';

useWorkspace((workspace) => {
  const place = (name) => path.join(workspace, name);
  cpSync(fixture('gguf/llama/hf'), place('source'), { recursive: true });
  cpSync(fixture('gguf/llama/quantized.gguf'), place('theirs.gguf'));
  cpSync(fixture('layouts/ct-w4a16'), place('wounded'), { recursive: true });
  const tensors = loadTensors(place('wounded/model.safetensors'));
  tensors['model.layers.0.mlp.up_proj.weight_packed'].data.fill(0x88888888, 16 * 200, 16 * 201);
  saveTensors(place('wounded/model.safetensors'), tensors);
  put(place('small.quantlens.json'), {
    model: 'sample',
    out: 'by-recipe',
    method: 'qep',
    calibration: { sequences: 4 },
  });
  put(place('typo.quantlens.json'), { fromat: 'int4' });
});

test('Quantize to a Format… writes a GGUF by a method, whose pictures and vocabulary can be read', async ({
  editor,
}) => {
  await editor.rightClick('sample', 'Quantize to a Format…');
  await editor.pick('llama.cpp', 'q4_0');
  expect(await editor.option(/^gptq/).textContent()).toMatch(/about \d+ s/);
  await editor.pick(/^gptq/);
  await editor.option('Change the calibration text').waitFor();
  await editor.pick('Quantize');
  await editor.notice('Quantized').waitFor();
  expect(readFileSync(path.join(editor.workspace, 'sample-gptq-q4_0.gguf')).toString('latin1', 0, 4)).toBe(
    'GGUF',
  );

  const view = await editor.view('ql-model-map canvas[data-drawn=error]');
  await view.locator('ql-heatmap canvas[data-drawn]').press('Enter');
  await view.getByRole('img', { name: 'Loss against scale' }).waitFor();
  await view.getByRole('tab', { name: 'Method' }).click();
  await view.getByRole('img', { name: 'Error by depth' }).waitFor();
  await view.getByRole('tab', { name: 'Metadata' }).click();
  await view.getByText('1,024 items').first().click();
  await view.getByPlaceholder('Text or index').last().fill('endoftext');
  await poll(() => view.locator('ql-array li').allTextContents()).toEqual(['0<|endoftext|>']);
});

test('two checkpoints of different containers are compared, with the larger as the reference', async ({
  editor,
}) => {
  await editor.rightClick('theirs.gguf', 'Select for Compare (Quantlens)');
  await editor.rightClick('source', 'Compare with Selected (Quantlens)');
  const view = await editor.view('ql-compare');
  expect(await view.locator('h1').textContent()).toBe('source');
  await poll(() => view.getByRole('row', { name: 'theirs' }).innerText()).toMatch(/kB\s+10\.\d\d%/);
  await view.locator('ql-heatmap canvas[data-drawn^=error]').nth(1).waitFor();
});

test('a finding in the Problems panel opens its place in the tensor', async ({ editor }) => {
  await editor.rightClick('wounded', 'Check Model');
  await editor.page.locator('.markers-panel').getByText('1 dead block').click();
  const view = await editor.view('.number-line');
  expect(await view.locator('h2.name').textContent()).toBe('model.layers.0.mlp.up_proj.weight');
  expect(await view.locator('figure[aria-live] figcaption').textContent()).toMatch(
    /Row 200, column 0: weight 0/,
  );
  await editor.command('View: Toggle Panel Visibility');
});

test('a recipe file is checked as it is edited, runs, and joins a comparison', async ({ editor }) => {
  await editor.file('typo.quantlens.json').click();
  await editor.page.locator('.squiggly-warning').waitFor({ state: 'attached' });
  await editor.file('small.quantlens.json').click();
  await editor.page.locator('.tab.active', { hasText: 'small' }).waitFor();
  await editor.page.getByRole('button', { name: 'Run Recipe' }).click();
  await editor.option('Change the destination').waitFor();
  await editor.pick('Quantize');
  await editor.notice('Quantized').waitFor();
  expect(readJson(path.join(editor.workspace, 'by-recipe/quantlens-record.json')).recipe.method).toBe('qep');

  await editor.command('View: Close All Editor Groups');
  await editor.rightClick('sample', 'Compare Formats');
  const view = await editor.view('ql-compare .scores');
  await view.getByRole('button', { name: 'Recipe…' }).click();
  await editor.pick('small.quantlens.json');
  await view.getByRole('img', { name: 'Error by depth' }).waitFor();
});

test('a Hub model opens from its headers, and is downloaded on request', async ({ editor, hub }) => {
  await editor.command('Quantlens: Open Hub Model');
  await editor.page.getByPlaceholder('owner/name').fill('owner/name');
  await editor.page.keyboard.press('Enter');
  const view = await editor.view('ql-inspector');
  await view.getByRole('row', { name: 'layers.0.mlp.up_proj' }).click();
  await view.locator('ql-heatmap canvas[data-drawn]').waitFor();
  expect(hub.sent).toBeLessThan(200_000);
  await view.getByRole('button', { name: 'Download 2.04 MB' }).click();
  await editor.view('ql-model-map canvas[data-drawn=peak]');
});

test('a check for a runtime says why a checkpoint will not load there', async ({ editor }) => {
  await editor.rightClick('theirs.gguf', 'Check for a Runtime…');
  await editor.pick('vllm');
  await editor.page.locator('.markers-panel').getByText('will not load in vLLM').waitFor();
  await editor.command('View: Toggle Panel Visibility');
});
