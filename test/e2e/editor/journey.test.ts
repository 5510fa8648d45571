/** The installed .vsix, used as a new user would use it. */

import { existsSync, readdirSync, renameSync } from 'node:fs';
import path from 'node:path';

import { expect } from 'vitest';

import { pixels } from '../../support/editor.mjs';
import { bf16, f32, loadTensors, put, readJson, saveTensors } from '../../support/files.mjs';
import { poll, test, useWorkspace } from '../../support/shared-editor.mjs';
import { normals, saveLlama, saveSparseLlama } from '../../support/synthetic.mjs';

const Q = 'model.layers.0.self_attn.q_proj.weight';
const MARKUP = '<img src=x onerror=alert(1)>';
/** The two ends of viridis, and the colours of non-finite values. */
const [LOWEST, HIGHEST, NAN, INFINITY] = ['68,1,84,255', '253,231,37,255', '255,0,255,255', '0,224,0,255'];

/** The middle of a weight of Q, as shares of the heatmap. */
const place = (row, column) => [(column + 0.5) / 128, (row + 0.5) / 128];
const OUTLIER = place(32, 96);

useWorkspace((workspace) => {
  // Zeros in the lower half and one outlier above give the pictures known places.
  const weights = normals(128 * 128).map((z, i) => (i < 64 * 128 ? 0.02 * z : 0));
  weights[32 * 128 + 96] = 3;
  saveLlama(path.join(workspace, 'tiny'), {}, (tensors) => (tensors[Q] = bf16([128, 128], weights)));
  saveSparseLlama(path.join(workspace, 'large'), { layers: 200, width: 2048, hidden: 2048 });
  saveTensors(
    path.join(workspace, 'odd.safetensors'),
    { [MARKUP]: f32([2, 2], [NaN, 1, 2, Infinity]) },
    { note: MARKUP },
  );
  put(
    path.join(workspace, 'pointer.safetensors'),
    'version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 5000000\n',
  );
});

async function showLayer(view, tab, layer) {
  await view.getByRole('tab', { name: tab, exact: true }).click();
  const canvas = view.locator(`ql-heatmap canvas[data-drawn^=${layer}]`);
  await canvas.first().waitFor();
  return canvas;
}

test('right-click, Quantize to a Format…, and see what happened', async ({ editor }) => {
  await editor.rightClick('tiny', 'Quantize to a Format…');
  await editor.pick('transformers');
  expect(await editor.option('uint4:block=64').textContent()).toMatch(/kB · 4\.32 bits per weight/);
  await editor.pick('uint4:block=64');
  await editor.option('Change the destination').waitFor();
  const out = path.join(editor.workspace, 'tiny-uint4');
  expect(existsSync(out)).toBe(false);
  await editor.pick('Quantize');
  await editor.notice('Quantized').waitFor();

  expect(readJson(path.join(out, 'config.json')).quantization_config.quant_method).toBe('compressed-tensors');
  expect(loadTensors(path.join(out, 'model.safetensors'))[`${Q}_packed`]).toMatchObject({
    dtype: 'I32',
    shape: [128, 16],
  });
  expect(await editor.page.locator('.editor-group-container').count()).toBe(2);

  await editor.view('ql-model-map canvas[data-drawn=peak]');
  const view = await editor.view('ql-model-map canvas[data-drawn=error]');
  expect((await pixels(view.locator('ql-model-map canvas'))).all).toEqual(
    expect.arrayContaining([LOWEST, HIGHEST]),
  );

  const weights = await pixels(await showLayer(view, 'Weights', 'weights'));
  expect([weights.at(...OUTLIER), weights.at(...place(100, 10))]).toEqual([HIGHEST, LOWEST]);
  // The outlier sets the scale of its whole block, and so the block's other weights suffer.
  const scales = await pixels(await showLayer(view, 'Scales', 'scales'));
  expect([scales.at(...place(32, 70)) === HIGHEST, scales.at(...place(32, 10)) === HIGHEST]).toEqual([
    true,
    false,
  ]);
  const error = await pixels(await showLayer(view, 'Error', 'error'));
  expect(Math.floor((error.all.indexOf(HIGHEST) / error.all.length) * 128 + 0.5)).toBe(32);
  expect(error.at(...place(100, 10))).toBe(LOWEST);
  const outliers = await pixels(await showLayer(view, 'Outliers', 'outliers'));
  expect([outliers.at(...OUTLIER), outliers.at(...place(10, 10))]).toEqual([HIGHEST, '0,0,0,0']);
  for (const [tab, layer, colours] of [
    ['Zero points', 'zeros', 5],
    ['Codes', 'codes', 16],
    ['Bits', 'bits', 1],
  ]) {
    expect(new Set((await pixels(await showLayer(view, tab, layer))).all).size, layer).toBeGreaterThanOrEqual(
      colours,
    );
  }
});

test('the tensor view answers to pointer and keyboard, down to single numbers', async ({ editor }) => {
  await editor.rightClick('tiny', 'Inspect Model');
  const view = await editor.view('ql-heatmap canvas[data-drawn]');
  const canvas = view.locator('ql-heatmap canvas');
  await view.locator('.histogram').waitFor();
  const { width, height } = await canvas.boundingBox();
  const position = { x: OUTLIER[0] * width, y: OUTLIER[1] * height };
  await canvas.hover({ position });
  await poll(() => view.locator('.tooltip').innerText()).toMatch(/Row 32, column 96\s+Weight\s+3$/);

  const outlierPixels = async () => (await pixels(canvas)).all.filter((pixel) => pixel === HIGHEST).length;
  const before = await outlierPixels();
  for (let notch = 0; notch < 8; notch++) await editor.page.mouse.wheel(0, -400);
  await poll(outlierPixels).toBeGreaterThan(3000);
  await canvas.press('0');
  await poll(outlierPixels).toBe(before);

  await view.locator('ql-model-map canvas').press('ArrowRight');
  await poll(() => view.locator('h2.name').textContent()).toBe('model.layers.1.self_attn.q_proj.weight');
  await view.getByRole('textbox').fill('1.mlp down');
  await view.getByRole('row', { name: 'down_proj' }).click();
  await poll(() => view.locator('h2.name').textContent()).toBe('model.layers.1.mlp.down_proj.weight');
});

test('Compare puts formats side by side, under one colour scale', async ({ editor }) => {
  await editor.rightClick('tiny', 'Compare Formats');
  const view = await editor.view('ql-compare');
  await poll(() => view.locator('.point').count()).toBe(7);
  expect(await view.locator('.on-front text').allTextContents()).toEqual(
    expect.arrayContaining(['uint3:block=64', 'fp8']),
  );
  expect(await view.getByRole('row', { name: 'nvfp4' }).innerText()).toMatch(
    /4\.50\s+[\d.]+ kB\s+\d+\.\d\d%/,
  );

  await view.locator('vscode-checkbox[label=fp8]').click();
  const canvases = view.locator('ql-heatmap canvas[data-drawn^=error]');
  await poll(() => canvases.count()).toBe(4);
  const panes = await Promise.all((await canvases.all()).map(pixels));
  const brightness = ({ all }) =>
    all.reduce((sum, pixel) => sum + Number(pixel.split(',')[1]), 0) / all.length;
  for (const pane of panes) expect(pane.at(...place(100, 10))).toBe(LOWEST);
  for (const fourBits of panes.slice(0, 3))
    expect(brightness(fourBits)).toBeGreaterThan(2 * brightness(panes[3]));

  await canvases.first().press('Enter');
  await poll(() => view.locator('.number-line .picked').count()).toBe(4);
});

test('Cancel stops a job and leaves nothing', async ({ editor }) => {
  const before = readdirSync(editor.workspace);
  await editor.rightClick('large', 'Quantize to a Format…');
  await editor.pick('Only in Quantlens', 'uint2');
  await editor.option('Change the destination').waitFor();
  await editor.pick('Quantize');
  const progress = editor.notice(/Quantizing large.*left/);
  await progress.waitFor();
  expect(readdirSync(editor.workspace)).not.toEqual(before);
  await progress.getByRole('button', { name: 'Cancel' }).click();
  await poll(() => readdirSync(editor.workspace)).toEqual(before);
});

test('NaN and Inf have colours of their own, and names stay text', async ({ editor }) => {
  await editor.file('odd.safetensors').click();
  const view = await editor.view('ql-heatmap canvas[data-drawn]');
  const picture = await pixels(view.locator('ql-heatmap canvas'));
  expect([picture.at(0.1, 0.1), picture.at(0.9, 0.9)]).toEqual([NAN, INFINITY]);
  await view.getByRole('tab', { name: 'Metadata' }).click();
  expect([
    await view.locator('h2.name').textContent(),
    await view.locator('.metadata dd').textContent(),
    await view.locator('img').count(),
  ]).toEqual([MARKUP, MARKUP, 0]);
});

test('a bad file says what is wrong and what to do', async ({ editor }) => {
  await editor.file('pointer.safetensors').click();
  expect(await (await editor.view('.state.error')).getByRole('alert').textContent()).toMatch(
    /pointer\.safetensors is a Git LFS pointer.*git lfs pull/,
  );
  await editor.rightClick('odd.safetensors', 'Quantize to a Format…');
  await editor.pick('fp8');
  await editor.option('Change the destination').waitFor();
  await editor.pick('Quantize');
  await editor.notice('holds 1 NaN and 1 Inf value').waitFor();
});

test('a page whose script does not arrive says so', async ({ editor, onTestFinished }) => {
  const extensions = path.join(editor.home, 'extensions');
  const own = readdirSync(extensions).find((name) => name.startsWith('quantlens'));
  const script = path.join(extensions, own, 'dist/webview.js');
  renameSync(script, `${script}.away`);
  onTestFinished(() => renameSync(`${script}.away`, script));
  await editor.rightClick('tiny', 'Inspect Model');
  await editor.notice('could not load its page').waitFor();
});
