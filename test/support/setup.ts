import { mkdtempSync, rmSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';

import fc from 'fast-check';
import { beforeEach } from 'vitest';

fc.configureGlobal({ seed: 1, numRuns: 60 });

// Each test starts with an empty cache, or one device's results would answer for the other's.
beforeEach(() => {
  const cache = (process.env.QUANTLENS_CACHE = mkdtempSync(path.join(os.tmpdir(), 'quantlens-cache-')));
  return () => rmSync(cache, { recursive: true, force: true });
});
