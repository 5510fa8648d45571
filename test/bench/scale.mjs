/** The method auto at real sizes, beside llama-imatrix and llama-quantize on the same tokens. */

import { existsSync, readdirSync, rmSync, statSync } from 'node:fs';

import path from 'node:path';

import { sum } from 'd3';

import { root } from '../support/files.mjs';
import { llamaImatrix, llamaJudge, llamaQuantize } from './llama.mjs';
import { peer, quantlens, show, timed } from './measure.mjs';

/** One layer shows its cost on a short text. A whole model gets the default. */
const FEW_SEQUENCES = 8;
const USUAL_SEQUENCES = 32;

const megabytes = ({ mebibytes }) => (mebibytes * 2 ** 20) / 1e6;

/** A file may go between the listing and the question. */
function bytesIn(folder) {
  try {
    const files = readdirSync(folder, { recursive: true }).map((name) => path.join(folder, name));
    return sum(files, (file) => statSync(file, { throwIfNoEntry: false })?.size);
  } catch {
    return 0;
  }
}

/** With an empty cache, whose largest size it notes. */
async function runAuto(model, { calibration, sequences = FEW_SEQUENCES }, ...options) {
  const cache = process.env.QUANTLENS_CACHE;
  rmSync(cache, { recursive: true, force: true });
  let cacheBytes = 0;
  const watch = setInterval(() => (cacheBytes = Math.max(cacheBytes, bytesIn(cache))), 200);
  const text = ['--calibration', calibration, '--sequences', String(sequences)];
  const command = quantlens('quantize', model, '--method', 'auto', ...text, ...options, '--force', '--json');
  const run = await timed(command).finally(() => clearInterval(watch));
  return { ...run, cacheBytes, plan: JSON.parse(run.stdout) };
}

function showPlan(run) {
  show("  the plan's time over the real one", run.plan.seconds / run.seconds, 'x');
  show('    which is off by', 100 * Math.abs(run.plan.seconds / run.seconds - 1), '%', ['at most', 30]);
  show("  the real memory over the plan's", (1e6 * megabytes(run)) / run.plan.memoryBytes, 'x', [
    'at most',
    1,
  ]);
}

/** Both sides make a file of Q4_K_M's bytes. */
async function race(model, options, mostMegabytes) {
  const { calibration, llama, folder, sequences = FEW_SEQUENCES } = options;
  const [source, imatrix, theirs, ours] = ['bf16', 'imatrix', 'theirs', 'ours'].map((name) =>
    path.join(folder, `${path.basename(model)}-${name}.gguf`),
  );
  await timed(quantlens('quantize', model, '--format', 'bf16', '--out', source, '--force'));
  const steps = [
    await timed(llamaImatrix(llama, source, calibration, sequences, imatrix)),
    await timed(llamaQuantize(llama, source, theirs, 'q4_k_m', imatrix)),
  ];
  show(`${path.basename(model)}: llama-imatrix`, steps[0].seconds, 's');
  show('  llama-quantize', steps[1].seconds, 's');
  const run = await runAuto(model, options, '--size', String(statSync(theirs).size), '--out', ours);
  show('  Quantlens', run.seconds, 's');
  show('  our time over theirs', run.seconds / sum(steps, ({ seconds }) => seconds), 'x', ['at most', 4]);
  show('  our memory', megabytes(run), 'MB', ['at most', mostMegabytes]);
  show('  our cache over the model', run.cacheBytes / statSync(source).size, 'x', ['at most', 2]);
  showPlan(run);
  return { source, theirs, ours };
}

/** One random layer at a real model's widths. A small vocabulary leaves only the layer's cost. */
export async function layers(options) {
  const { llama, python, calibration, folder, rows } = options;
  if (!llama || !python || !calibration)
    return console.log('  This needs --llama, --python and --calibration.');
  const make = async (shape, ...more) => {
    const model = path.join(folder, shape);
    const tokenizer = ['--tokenizer', path.join(root, 'media/sample')];
    if (!existsSync(model))
      await timed(peer(python, 'synthetic_model.py', shape, model, ...tokenizer, ...more));
    return model;
  };
  for (const shape of ['llama-8b', 'qwen3-30b-a3b'].filter((name) => rows.test(name)))
    await race(await make(shape, '--vocabulary', '1024'), options, 6000);
  if (!rows.test('llama-1b')) return;
  const out = path.join(folder, 'head.gguf');
  const run = await runAuto(await make('llama-1b'), options, '--format', 'q4_k_m', '--out', out);
  show('llama-1b, with an untied head of 128,256 rows', run.seconds, 's');
  show('  our memory', megabytes(run), 'MB', ['at most', 3000]);
  showPlan(run);
}

/** A whole model, with the KL of both files in llama.cpp's own kernels. */
export async function whole(options) {
  const { model, llama, calibration, text, other } = options;
  if (!llama || !calibration || !text) return console.log('  This needs --llama, --calibration and --text.');
  const { source, theirs, ours } = await race(model, { ...options, sequences: USUAL_SEQUENCES }, 4000);
  for (const own of [text, other].filter(Boolean)) {
    const judge = await llamaJudge(options, source, own);
    const klOf = async (who, file) => {
      const { kl, klError } = await judge(file);
      show(`KL on ${path.basename(own)}: ${who}, in ${statSync(file).size} bytes`, kl, `± ${klError}`);
      return kl;
    };

    const ratio = (await klOf('ours', ours)) / (await klOf('theirs', theirs));
    show('  ours over theirs', ratio, 'x', own === text ? ['at most', 0.5] : undefined);
  }
}

export async function sets(options) {
  const { model, calibration, folder } = options;
  if (!calibration) return console.log('  This needs --calibration.');
  const one = await runAuto(model, options, '--format', 'q4_k_m', '--out', path.join(folder, 'one.gguf'));
  const formats = ['--format', 'q3_k_m,q4_k_m,q5_k_m'];
  const three = await runAuto(model, options, ...formats, '--out', path.join(folder, 'set'));
  show('One size', one.seconds, 's');
  showPlan(one);
  show('Three sizes', three.seconds, 's');
  showPlan(three);
  show('Three over one', three.seconds / one.seconds, 'x', ['at most', 2]);
}
