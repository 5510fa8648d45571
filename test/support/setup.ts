import { mkdtempSync, rmSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';

import fc from 'fast-check';
import { beforeEach, expect } from 'vitest';

fc.configureGlobal({ seed: 1, numRuns: 60 });

// Each test starts with an empty cache, or one device's results would answer for the other's.
beforeEach(() => {
  const cache = (process.env.QUANTLENS_CACHE = mkdtempSync(path.join(os.tmpdir(), 'quantlens-cache-')));
  return () => rmSync(cache, { recursive: true, force: true });
});

// Test files already run on every core, so only the kernels' own tests and the editor's use several threads.
if (!/test.(tensor|e2e)./.test(expect.getState().testPath)) process.env.RAYON_NUM_THREADS = '1';
