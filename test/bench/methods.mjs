/** Each preset with its defaults beside the baseline that it must beat, and each paper's own claims. All are sweeps, so a kept folder resumes them. */

import { readdirSync } from 'node:fs';
import path from 'node:path';

import { least, pairs, range } from 'd3';

import { put, readJson, root } from '../support/files.mjs';
import { asRatio, quantlens, showRow, timed, withError } from './measure.mjs';

/** The formats of a plan, as a recipe. */
const formatsOf = ({ format, activations, staticActivations, kv }) => ({
  format,
  activations,
  staticActivations,
  kv,
});

const nearest = (change) => (plan) => ['rtn', { ...formatsOf(plan), ...change }];
const by = (method) => (plan) => [method, { ...formatsOf(plan), method }];

/** For a preset that stores its format in a form of its own, such as with a real offset. */
const asStored = (plan) => ({ ...plan, format: plan.tensors.find(({ quantized }) => quantized).format });

/** From a preset's plan to its baseline's name and recipe. */
const BASELINES = {
  gptq: nearest(),
  awq: nearest(),
  smoothquant: nearest(),
  'mx-ptq': nearest(),
  deltaloss: nearest(),
  coopq: (plan) => nearest({ format: plan.format.replace('uint4', 'uint3') })(plan),
  cmpq: nearest({ format: 'uint3:block=64' }),
  shmq: nearest(),
  resq: nearest(),
  twinquant: nearest(),
  pqt: nearest({ format: 'fp8' }),
  'optimal-formats': nearest(),
  qep: by('gptq'),
  neuqi: (plan) => by('gptq')(asStored(plan)),
  'slim-llm': by('gptq'),
  'mr-gptq': by('gptq'),
  mixllm: by('gptq'),
  serq: by('gptq'),
  'signround-v2': (plan) => by('gptq')(asStored(plan)),
  loaq: by('qep'),
  rosaq: by('awq'),
  latmix: by('mr-gptq'),
};

/** A preset that spends so many more bits than its baseline is also set beside plain rounding at its own bits. */
const MORE_BITS = 0.05;

/** Integers with a 16-bit scale and a zero point, and beyond 8 bits, floats. */
const PLAIN_FORMATS = [
  ...range(2, 9).flatMap((width) => [
    { format: `uint${width}:block=row`, bits: width },
    ...[64, 32, 16].map((block) => ({
      format: `uint${width}:block=${block}`,
      bits: width + (16 + width) / block,
    })),
  ]),
  ...range(4, 9).map((mantissa) => ({ format: `e4m${mantissa}:block=row`, bits: 5 + mantissa })),
];

const textFlags = ({ text, calibration }) => [
  ...(text ? ['--text', text] : []),
  ...(calibration ? ['--calibration', calibration] : []),
];

async function runSweep(options, sweep, name) {
  const out = path.join(options.folder, `${name}.quantlens-results.json`);
  const command = quantlens(
    'sweep',
    sweep,
    '--model',
    options.model,
    ...textFlags(options),
    '--out',
    out,
    '--json',
  );
  return JSON.parse((await timed(command)).stdout);
}

/** Its score, with the seconds that it took when it was first measured. */
async function measure(options, recipe, name = 'methods') {
  const file = put(path.join(options.folder, `${name}.quantlens-sweep.json`), { points: [recipe] });
  const { points } = await runSweep(options, file, name);
  return { ...points[0].score, seconds: points[0].seconds };
}

async function planOf({ model, folder }, method) {
  const command = quantlens(
    'quantize',
    model,
    '--method',
    method,
    '--out',
    path.join(folder, 'none'),
    '--dry-run',
    '--json',
  );
  return JSON.parse((await timed(command)).stdout);
}

const atBits = (plan, bitsPerWeight) => ({
  ...formatsOf(plan),
  format: least(PLAIN_FORMATS, ({ bits }) => Math.abs(bits - bitsPerWeight)).format,
});

const cellsOf = (score) => [score.bitsPerWeight.toFixed(2), withError(score)];

async function showContest(options, method, change = {}, name) {
  const plan = await planOf(options, method);
  const [baseline, recipe] = BASELINES[method](plan);
  const theirs = await measure(options, { ...recipe, ...change }, name);
  const ours = await measure(options, { method, ...change }, name);
  const spendsMore = ours.bitsPerWeight > theirs.bitsPerWeight + MORE_BITS;
  const plain =
    spendsMore && (await measure(options, { ...atBits(plan, ours.bitsPerWeight), ...change }, name));
  showRow(
    method,
    ...cellsOf(ours),
    `${ours.seconds.toFixed(0)} s`,
    baseline,
    ...cellsOf(theirs),
    asRatio(ours.kl / theirs.kl, 1),
    ...(plain ? cellsOf(plain) : ['', '']),
  );
}

const HEADINGS = ['Preset', 'Bits', 'KL', 'Time', 'Baseline', 'Bits', 'KL', 'Ratio', 'Plain: bits', 'KL'];

export async function methods(options) {
  showRow(...HEADINGS);
  for (const method of Object.keys(BASELINES).filter((own) => options.rows.test(own)))
    await showContest(options, method);
}

const WIDE_LAYERS = 3;

/** The same on the first layers of a large model, with all the others kept, for a gain that needs real widths. */
export async function firstLayers(options) {
  const { num_hidden_layers: depth } = readJson(path.join(options.model, 'config.json'));
  const overrides = range(WIDE_LAYERS, depth).map((layer) => ({
    pattern: `layers.${layer}.`,
    format: 'keep',
  }));
  showRow(...HEADINGS);
  for (const method of Object.keys(BASELINES).filter((own) => options.rows.test(own)))
    await showContest(options, method, { overrides }, 'first-layers');
}

export async function papers(options) {
  const names = readdirSync(path.join(root, 'media/sweeps')).map((file) => file.split('.')[0]);
  showRow('Sweep', 'Order', 'KL', 'Less than the next', 'Holds');
  for (const name of names.filter((own) => options.rows.test(own))) {
    for (const { order, kls, holds } of (await runSweep(options, name, name)).verdicts) {
      const margins = pairs(kls, (own, next) => `${(100 * (1 - own / next)).toFixed(0)}%`);
      showRow(
        name,
        order.join(' < '),
        kls.map((kl) => kl.toPrecision(3)).join(', '),
        margins.join(', '),
        holds ? 'yes' : 'NO',
      );
    }
  }
}
