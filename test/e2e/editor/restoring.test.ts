/** Panels that come back together after a reload of the window. */

import path from 'node:path';

import { expect } from 'vitest';

import { put } from '../../support/files.mjs';
import { poll, test, useWorkspace } from '../../support/shared-editor.mjs';

useWorkspace((workspace) => put(path.join(workspace, 'empty.quantlens.json'), {}));

/** Runs in every frame. The race is lost only now and then, so the next few webviews are made to lose it. */
function loseTheRace() {
  const losers = Number(sessionStorage.getItem('losers'));
  if (!location.pathname.endsWith('/pre/index.html') || window.parent !== window.top || losers === 0) return;
  sessionStorage.setItem('losers', String(losers - 1));
  navigator.serviceWorker.register = () => new Promise(() => {});
}

test('a page and an editor that are left blank both draw, in their places and as they were', async ({
  editor,
}) => {
  const { page } = editor;
  await editor.rightClick('empty.quantlens.json', 'Open in the Quantize Page');
  await editor.view('ql-quantize');
  await editor.command('View: New Editor Group to the Right');
  await editor.command('Quantlens: Explore Formats');
  const explorer = await editor.view('ql-explorer .histogram');
  await explorer.getByPlaceholder('laplace3').last().fill('laplace3');
  await page.keyboard.press('Enter');
  await poll(() => explorer.locator('.histogram').count()).toBe(5);

  await editor.command('View: New Editor Group to the Right');
  await editor.command('Quantlens: Open Sample Model');
  await editor.view('ql-inspector');

  await page.addInitScript(loseTheRace);
  await page.evaluate(() => sessionStorage.setItem('losers', '2'));
  await editor.command('Developer: Reload Window');
  await poll(() => explorer.isDetached()).toBe(true);

  await editor.view('ql-quantize >> text=This recipe names no model');
  await editor.view('ql-explorer .histogram >> nth=4');
  await editor.view('ql-inspector');
  expect(await page.evaluate(() => sessionStorage.getItem('losers'))).toBe('0');
  const tabs = () =>
    page
      .locator('.editor-group-container')
      .evaluateAll((groups) =>
        groups.map((group) => [...group.querySelectorAll('.tab')].map((tab) => tab.innerText.trim())),
      );
  await poll(tabs).toEqual([['empty.quantlens.json'], ['Format Explorer'], ['sample']]);
});
