/** `npm run bench`. docs/benchmarks.md has the method and the results. */

import { mkdtempSync, rmSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { parseArgs } from 'node:util';

import { build } from '../../scripts/build.mjs';
import { root } from '../support/files.mjs';

await build();

// These need packages, which a fresh clone has only now.
const { rounding, quality } = await import('./rounding.mjs');
const { opening } = await import('./opening.mjs');
const { editor } = await import('./editor.mjs');
const { passes, agreement } = await import('./running.mjs');
const BENCHMARKS = { rounding, opening, editor, quality, passes, agreement };

const text = { type: 'string' };
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { python: text, text, only: text },
});
const given = (file) => file && path.resolve(process.env.INIT_CWD ?? '.', file);
const model = given(positionals[0]) ?? path.join(root, 'media/sample');
const chosen = values.only?.split(',') ?? Object.keys(BENCHMARKS);

if (!chosen.every((name) => name in BENCHMARKS))
  throw new Error(`--only takes some of: ${Object.keys(BENCHMARKS)}`);
console.log(`${path.basename(model)} on ${os.cpus()[0].model}, ${os.availableParallelism()} threads`);
if (!values.python)
  console.log(
    'Without --python, the peers are left out. Usage: npm run bench -- MODEL --text FILE --python PYTHON',
  );
for (const name of chosen) {
  const folder = mkdtempSync(path.join(os.tmpdir(), 'quantlens-bench-'));
  process.env.QUANTLENS_CACHE = path.join(folder, 'cache');
  console.log(`\n${name}`);
  await BENCHMARKS[name]({ model, text: given(values.text), python: values.python, folder }).finally(() =>
    rmSync(folder, { recursive: true }),
  );
}
