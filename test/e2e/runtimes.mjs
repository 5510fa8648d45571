/**
 * Runs our files in the CPU builds of vLLM and MLX, and compares their log-probabilities with ours.
 *
 *     node test/e2e/runtimes.mjs [RUNTIME...] [--home FOLDER] [--only PATTERN]
 *
 * `--home` holds a virtual environment for each runtime, named after it. Any that is missing is installed.
 */

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { parseArgs } from 'node:util';

import { mean } from 'd3';

import { root } from '../../scripts/shell.mjs';
import { bundle } from '../bench/running.mjs';
import { loadHeader, loadTensors, put, saveTensors } from '../support/files.mjs';
import { install, logProbabilitiesIn } from './runtimes/environments.mjs';
import { MLX_CASES } from './runtimes/mlx-cases.mjs';
import { MODELS } from './runtimes/models.mjs';
import { VLLM_CASES } from './runtimes/vllm-cases.mjs';

/**
 * A case has a name, one of `MODELS`, and flags for `quantize`. One that `isMixed` must come out in several formats.
 * `loadsWith` and `runsWith` name a feature of the processor without which the runtime has no kernel for it.
 */
const CASES = { vllm: VLLM_CASES, mlx: MLX_CASES };

const MOST_PERPLEXITY_GAP = 0.02;
/** The runtime computes in 16 bits. Its distance from us must be well below the distance that quantizing makes. */
const MOST_SHARE_OF_DAMAGE = 0.5;
/** In place of that, if nothing is quantized, or if rounded activations turn any small difference into other codes. */
const MOST_NATS = 0.1;
/** A file whose codes are out of order must miss the perplexity by this much, or the check would prove nothing. */
const LEAST_GAP_IF_MISREAD = 10 * MOST_PERPLEXITY_GAP;

const FEATURES = readFileSync('/proc/cpuinfo', 'utf8').split(/\s+/);
const lacks = (feature) => !!feature && !FEATURES.includes(feature);

const perplexity = (logs) => Math.exp(-mean(logs));
const distance = (logs, others) => mean(logs, (log, index) => Math.abs(log - others[index]));

function quantize(runtime, source, { name, flags, isMixed }, out) {
  const command = ['quantize', source, '--runtime', runtime, ...flags, '--out', out, '--json'];
  const printed = execFileSync(process.execPath, [path.join(root, 'dist/cli.js'), ...command], {
    env: { ...process.env, QUANTLENS_CACHE: path.join(path.dirname(out), 'cache') },
    stdio: ['ignore', 'pipe', 'pipe'],
    encoding: 'utf8',
  });
  const quantized = JSON.parse(printed).tensors.filter((tensor) => tensor.quantized);
  const formats = new Set(quantized.map(({ format }) => format));
  assert.equal(formats.size > 1, !!isMixed, `${name} has the formats ${[...formats].join(', ')}`);
}

/** A copy as a reader would see it that took each two neighbouring codes, of 4 or 8 bits, in the wrong order. */
function misread(folder, out) {
  cpSync(folder, out, { recursive: true });
  const file = path.join(out, 'model.safetensors');
  const tensors = loadTensors(file);
  for (const { dtype, data } of Object.values(tensors)) {
    const bytes = Buffer.from(data.buffer);
    if (dtype === 'I8' || dtype === 'F8_E4M3') bytes.swap16();
    if (dtype === 'I32' || dtype === 'U32') bytes.set(bytes.map((byte) => (byte << 4) | (byte >> 4)));
  }
  saveTensors(file, tensors, loadHeader(file).metadata);
}

function judge({ ours, original, flags, runsWith, isMisread }, theirs) {
  if (!theirs) return { theirs: 'fails', passes: false };
  if (lacks(runsWith)) return { theirs: `loads; NOT RUN without ${runsWith}` };
  const gap = perplexity(theirs) / perplexity(ours) - 1;
  const damage = distance(original, ours);
  const mostDistance =
    flags.includes('--activations') || damage === 0 ? MOST_NATS : MOST_SHARE_OF_DAMAGE * damage;
  const isNear = distance(theirs, ours) <= mostDistance;
  const passes = isMisread
    ? Math.abs(gap) > LEAST_GAP_IF_MISREAD && !isNear
    : Math.abs(gap) <= MOST_PERPLEXITY_GAP && isNear;
  return {
    ours: Number(perplexity(ours).toFixed(3)),
    theirs: Number(perplexity(theirs).toFixed(3)),
    gap: `${(100 * gap).toFixed(2)}%`,
    'from ours': Number(distance(theirs, ours).toFixed(4)),
    'from the original': Number(distance(theirs, original).toFixed(4)),
    passes,
  };
}

async function check(runtime, cases, home, folder) {
  const python = install(runtime, home);
  const { logProbabilities, sampleText } = (await import(await bundle('test/e2e/runtimes/ours.ts'))).default;
  const runs = [];
  for (const [model, save] of Object.entries(MODELS)) {
    const own = cases.filter((test) => test.model === model && !lacks(test.loadsWith));
    if (own.length === 0) continue;
    const source = save(path.join(folder, model));
    const rows = await sampleText(source);
    const original = await logProbabilities(source, rows);
    const calibration = put(path.join(folder, `${model}.json`), await sampleText(source, 2));
    const control = own.find(({ flags, runsWith }) => !flags.includes('bf16') && !lacks(runsWith));
    for (const test of own) {
      const out = path.join(folder, `${runtime}-${runs.length}`);
      const flags = test.flags.includes('--method')
        ? [...test.flags, '--calibration', calibration]
        : test.flags;
      quantize(runtime, source, { ...test, flags }, out);
      const run = {
        ...test,
        name: `${model}, ${test.name}`,
        folder: out,
        rows,
        isOnlyLoaded: lacks(test.runsWith),
        original,
        ours: await logProbabilities(out, rows),
      };
      runs.push(run);
      if (test !== control) continue;
      misread(out, `${out}-misread`);
      runs.push({ ...run, name: `${run.name}, misread`, folder: `${out}-misread`, isMisread: true });
    }
  }
  const answers = logProbabilitiesIn(runtime, python, runs, folder);
  const verdicts = [
    ...runs.map((run, index) => [run.name, judge(run, answers[index])]),
    ...cases
      .filter(({ loadsWith }) => lacks(loadsWith))
      .map(({ model, name, loadsWith }) => [`${model}, ${name}`, { theirs: `NOT RUN without ${loadsWith}` }]),
  ];
  console.log(`In ${runtime}: perplexities, and the mean distance of its log-probabilities in nats`);
  console.table(Object.fromEntries(verdicts));
  return verdicts.every(([, { passes }]) => passes !== false);
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    home: { type: 'string', default: path.join(root, '.cache/runtimes') },
    only: { type: 'string', default: '' },
  },
});
const folder = mkdtempSync(path.join(os.tmpdir(), 'ql-'));
try {
  for (const runtime of positionals.length > 0 ? positionals : Object.keys(CASES)) {
    assert.ok(
      CASES[runtime],
      `There are cases for ${Object.keys(CASES).join(' and ')}, and none for ${runtime}.`,
    );
    const cases = CASES[runtime].filter(({ model, name }) =>
      new RegExp(values.only).test(`${model}, ${name}`),
    );
    assert.ok(cases.length > 0, `No case for ${runtime} matches "${values.only}".`);
    if (!(await check(runtime, cases, path.resolve(values.home), folder))) process.exitCode = 1;
  }
} finally {
  rmSync(folder, { recursive: true, force: true });
}
