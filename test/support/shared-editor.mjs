/** One editor for the test files that need no profile of their own, since a start takes longer than most tests. */

import { cpSync, readdirSync, rmSync } from 'node:fs';
import path from 'node:path';

import { expect, test as plainTest, vi } from 'vitest';

import { Editor } from './editor.mjs';
import { root } from './files.mjs';
import { startHub } from './hub.mjs';
import { SAMPLE } from './running';

export const VIEWPORT = { width: 1700, height: 1000 };

export const poll = (read) => expect.poll(read, { timeout: 60_000 });

export const test = plainTest
  // eslint-disable-next-line no-empty-pattern -- Vitest reads what a fixture needs from this pattern.
  .extend('hub', { scope: 'worker' }, async ({}, { onCleanup }) => {
    const hub = await startHub(SAMPLE);
    onCleanup(hub.stop);
    return hub;
  })
  .extend('editor', { scope: 'worker' }, async ({ hub }, { onCleanup }) => {
    const editor = await Editor.start({
      viewport: VIEWPORT,
      env: { HF_ENDPOINT: hub.url },
      fill: (workspace) => cpSync(SAMPLE, path.join(workspace, 'sample'), { recursive: true }),
    });
    onCleanup(() => editor.stop());
    return editor;
  });

/** Gives a file's tests a workspace of the sample and what `fill` adds, and each of them a clear window. */
export function useWorkspace(fill = () => {}) {
  test.beforeAll(async ({ editor }) => {
    for (const name of readdirSync(editor.workspace))
      if (name !== 'sample') rmSync(path.join(editor.workspace, name), { recursive: true });
    fill(editor.workspace);
    await editor.file('sample').hover();
    await editor.page.getByRole('button', { name: 'Refresh Explorer' }).click();
    const listed = editor.page.locator('.explorer-folders-view .label-name');
    const expected = readdirSync(editor.workspace).sort();
    await vi.waitFor(async () => expect((await listed.allTextContents()).sort()).toEqual(expected), 30_000);
  });
  test.afterEach(async ({ editor, task }) => {
    if (task.result?.state === 'fail')
      await editor.page.screenshot({ path: path.join(root, '.cache/failures', `${task.id}.png`) });
    await editor.clear();
    expect(editor.complaints.splice(0)).toEqual([]);
  });
}
