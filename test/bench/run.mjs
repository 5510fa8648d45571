/** `npm run bench`. docs/benchmarks.md has the method and the results. */

import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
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
const { passes, agreement, gpu } = await import('./running.mjs');
const { auto, prediction, autoFolder, stages } = await import('./auto.mjs');
const { depth, memory } = await import('./size.mjs');
const { layers, whole, sets } = await import('./scale.mjs');
const { gguf, iq, encoding } = await import('./gguf.mjs');
const { methods, firstLayers, papers } = await import('./methods.mjs');
const { families } = await import('./families.mjs');
const { models } = await import('./models.mjs');
const { repinning } = await import('./repinning.mjs');
const { experts } = await import('./experts.mjs');
const BENCHMARKS = {
  rounding,
  opening,
  editor,
  experts,
  quality,
  passes,
  agreement,
  gpu,
  gguf,
  iq,
  encoding,
  auto,
  prediction,
  'auto-folder': autoFolder,
  stages,
  depth,
  memory,
  layers,
  whole,
  sets,
  methods,
  'first-layers': firstLayers,
  papers,
  families,
  models,
  repinning,
};

const USAGE = `npm run bench -- MODEL --text FILE --calibration FILE --python PYTHON --llama FOLDER
  [--only ${Object.keys(BENCHMARKS)}] [--rows PATTERN] [--other FILE] [--effort EFFORT] [--embedding TYPE] [--set] [--keep FOLDER]`;

const string = { type: 'string' };
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    text: string,
    other: string,
    effort: string,
    embedding: string,
    set: { type: 'boolean' },
    calibration: string,
    python: string,
    llama: string,
    only: string,
    rows: string,
    keep: string,
  },
});
const given = (file) => file && path.resolve(process.env.INIT_CWD ?? '.', file);
const options = {
  model: given(positionals[0]) ?? path.join(root, 'media/sample'),
  text: given(values.text),
  other: given(values.other),
  effort: values.effort,
  embedding: values.embedding,
  asSet: values.set,
  calibration: given(values.calibration),
  llama: given(values.llama),
  python: values.python,
  rows: new RegExp(values.rows ?? ''),
};
const chosen = values.only?.split(',') ?? Object.keys(BENCHMARKS);

if (!chosen.every((name) => name in BENCHMARKS)) throw new Error(`Usage: ${USAGE}`);
console.log(`${path.basename(options.model)} on ${os.cpus()[0].model}, ${os.availableParallelism()} threads`);
if (!values.python || !values.llama) console.log(`Peers that are not given are left out. Usage: ${USAGE}`);
for (const name of chosen) {
  const folder = given(values.keep) ?? mkdtempSync(path.join(os.tmpdir(), 'quantlens-bench-'));
  mkdirSync(folder, { recursive: true });
  process.env.QUANTLENS_CACHE = path.join(folder, 'cache');
  console.log(`\n${name}`);
  await BENCHMARKS[name]({ ...options, folder }).finally(
    () => values.keep || rmSync(folder, { recursive: true }),
  );
}
