/** `npm run test:desktop`: the extension host's suite in desktop VS Code, which this downloads. */

import path from 'node:path';

import { runTests } from '@vscode/test-electron';

import { build } from '../../scripts/build.mjs';
import { root } from '../support/files.mjs';

await build();
await runTests({
  cachePath: path.join(root, '.cache/vscode'),
  extensionDevelopmentPath: root,
  extensionTestsPath: path.join(import.meta.dirname, 'host-suite.cjs'),
  launchArgs: [path.join(root, 'media'), '--disable-extensions'],
});
