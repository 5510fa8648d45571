import { cpSync } from 'node:fs';
import path from 'node:path';

import { expect, onTestFinished, test } from 'vitest';

import { Editor } from '../../support/editor.mjs';
import { root } from '../../support/files.mjs';

test('the suite passes in the extension host', async () => {
  const fill = (workspace) =>
    cpSync(path.join(root, 'media/sample'), path.join(workspace, 'sample'), { recursive: true });
  const editor = await Editor.start({ fill, install: false });
  onTestFinished(() => editor.stop());
  const { code, log } = await editor.runInHost(path.join(root, 'test/e2e/host-suite.cjs'));
  expect(log).toMatch(/3 passing/);
  expect(code, log).toBe(0);
});
