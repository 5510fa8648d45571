/** Writing an importance matrix, in the installed .vsix. */

import path from 'node:path';

import { expect } from 'vitest';

import { engine } from '../../support/harness';
import { test, useWorkspace } from '../../support/shared-editor.mjs';

useWorkspace();

test('an imatrix is written from the bundled text', async ({ editor }) => {
  await editor.command('Quantlens: Write Importance Matrix');
  await editor.pick('sample', 'The bundled text');
  await editor.saveAs('sample.imatrix.gguf');
  const { layout, tensors } = await engine().inspect({
    path: path.join(editor.workspace, 'sample.imatrix.gguf'),
  });
  expect([layout, tensors.length]).toEqual(['imatrix', 42]);
});
