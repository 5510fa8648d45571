/** A hybrid mixture of experts with a tower, as it is released. */

import { cpSync, mkdirSync, readFileSync } from 'node:fs';
import path from 'node:path';

import { expect } from 'vitest';

import { faultsOf } from '../../support/editor.mjs';
import { fixture } from '../../support/files.mjs';
import { withSampleTokenizer } from '../../support/running';
import { poll, test, useWorkspace } from '../../support/shared-editor.mjs';

useWorkspace((workspace) => mkdirSync(path.join(workspace, 'hybrid')));

test('a right-click makes a GGUF of Qwen3.5, and the maps show mixers, experts and the tower', async ({
  editor,
}) => {
  const release = withSampleTokenizer(fixture('releases/qwen3_5_moe'));
  cpSync(release, path.join(editor.workspace, 'hybrid'), { recursive: true });
  await editor.rightClick('hybrid', 'Quantize to a Format…');
  await editor.pick('llama.cpp', 'q8_0', /^rtn/);
  await editor.option('Change the destination').waitFor();
  await editor.pick('Quantize');
  const result = await editor.view('ql-model-map canvas[data-drawn=error]');
  expect(readFileSync(path.join(editor.workspace, 'hybrid-q8_0.gguf')).includes('qwen35moe')).toBe(true);

  const source = await editor.view('ql-model-map canvas[data-drawn=peak]');
  const titles = (view) => view.locator('ql-model-map :is(.mixer, .tower)').allTextContents();
  const decoder = ['Gated DeltaNet', 'Gated attention', 'Shared expert', '3 routed experts', 'Draft layer'];
  expect(await titles(source)).toEqual([...decoder, 'Vision tower', 'Self-attention', 'MLP']);
  expect(await titles(result)).toEqual(decoder);
  expect(await source.getByText('No data').count()).toBe(0);

  const strip = result.locator('ql-experts canvas');
  await strip.click({ position: { x: 5, y: 5 } });
  await strip.press('ArrowRight');
  await result.locator('ql-model-map canvas').press('ArrowRight');
  await poll(() => result.locator('h2.name').textContent()).toMatch(/layers\.1\.mlp\.experts\.1\.gate_proj/);
  await poll(() => result.locator('#chosen-tensor').innerText()).toMatch(/\d%$/);
  expect(await faultsOf(result)).toEqual([]);

  await result.locator('.overview vscode-single-select').click();
  await result.locator('.overview .option', { hasText: 'Expert usage' }).click();
  await result.locator('ql-model-map canvas[data-drawn=usage]').press('ArrowDown');
  expect(await titles(result)).toEqual(['3 routed experts']);
  const readOut = result.locator('.experts-title [role=status]');
  await poll(() => readOut.textContent()).toMatch(/Layer 1,\s+Expert\s+2: [\d.]+% of tokens \([\d,]+\)/);
  await strip.hover({ position: { x: 5, y: 5 } });
  expect(await result.getByRole('tooltip').innerText()).toMatch(/^Expert 0 of layer 1\s+Expert usage\s+\d/);
  expect(await faultsOf(result)).toEqual([]);
});
