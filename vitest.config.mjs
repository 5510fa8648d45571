import os from 'node:os';

import { defineConfig } from 'vitest/config';

const project = (name, test) => ({ extends: true, test: { name, ...test } });

export default defineConfig({
  // Node 20 has no `using` of its own.
  oxc: { target: 'node20' },
  test: {
    testTimeout: 120_000,
    hookTimeout: 180_000,
    maxWorkers: os.availableParallelism(),
    // Without it, Mesa complains each time it is loaded.
    env: { XDG_RUNTIME_DIR: process.env.XDG_RUNTIME_DIR ?? os.tmpdir() },
    setupFiles: ['test/support/setup.ts'],
    projects: [
      project('unit', { include: ['test/**/*.test.ts'], exclude: ['test/e2e/**'] }),
      project('llama', { include: ['test/e2e/llama*.test.ts'] }),
      project('package', { include: ['test/e2e/package.test.ts'] }),
      project('editor', { include: ['test/e2e/editor/*.test.ts'], fileParallelism: false, isolate: false }),
    ],
  },
});
