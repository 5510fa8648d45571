/** The method auto on the bundled text, in no more bytes than llama-quantize's files take with an imatrix. */

import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import path from 'node:path';

import { sum } from 'd3';

import { put, readJson } from '../support/files.mjs';
import { chart, toPng } from './chart.mjs';
import { openContest } from './contest.mjs';
import { asRatio, jsonLines, peer, quantlens, score, showRow, timed, withError } from './measure.mjs';

const TYPES = ['iq1_m', 'iq2_xxs', 'iq2_m', 'iq3_m', 'q4_k_m', 'q5_k_m'];

/** By transformers, or with no Python by Quantlens. */
async function judge({ model, python }, files, text) {
  if (python) {
    const run = await timed(peer(python, 'judge.py', model, ...files, '--text', text));
    return jsonLines(run)
      .filter(({ kl }) => kl !== undefined)
      .map(({ kl, kl_stderr: klError }) => ({ kl, klError }));
  }
  const scores = [];
  for (const file of files) scores.push(await score(model, file, text));
  return scores;
}

/** A file that a kept folder has already is not made again. */
async function make({ model, calibration, folder }, name, ...recipe) {
  const out = path.join(folder, name);
  if (existsSync(out)) return out;
  const { seconds, mebibytes } = await timed(
    quantlens('quantize', model, ...recipe, '--calibration', calibration, '--out', out),
  );
  console.log(`  ${name}: ${seconds.toFixed(0)} s, ${mebibytes.toFixed(0)} MiB`);
  return out;
}

/** One job, which writes a file for each size. Gives each one's result, as a kept folder has it or else anew. */
async function makeSizes({ model, folder, effort = 'normal' }, sizes, flags) {
  const out = path.join(folder, `auto-${effort}-{label}.gguf`);
  const noteOf = (size) => path.join(folder, `auto-${effort}-${size}.json`);
  const missing = sizes.filter((size) => !existsSync(noteOf(size)));
  if (missing.length > 0) {
    const recipe = ['--method', 'auto', '--effort', effort, '--size', missing.join(), ...flags];
    const { seconds, mebibytes, stdout } = await timed(
      quantlens('quantize', model, ...recipe, '--out', out, '--force', '--json'),
    );
    console.log(`  ${missing.join(', ')} bytes: ${seconds.toFixed(0)} s, ${mebibytes.toFixed(0)} MiB`);
    JSON.parse(stdout).members.forEach((member, index) => put(noteOf(missing[index]), member));
  }
  return sizes.map((size) => readJson(noteOf(size)));
}

/** What a file of so many bytes has for each weight that is quantized in `result`. */
function bitsIn(bytes, result) {
  const quantized = result.tensors.filter((tensor) => tensor.quantized);
  const rest = result.bytes - sum(quantized, (tensor) => tensor.bytes);
  return (8 * (bytes - rest)) / sum(quantized, ({ shape }) => shape.reduce((a, b) => a * b));
}

export async function auto(options) {
  const { text, other, calibration, llama, folder, rows, asSet } = options;
  if (!llama || !calibration || !text) return console.log('  This needs --llama, --calibration and --text.');
  const contest = await openContest(options);
  const types = TYPES.filter((name) => rows.test(name));
  const theirs = [];
  for (const type of types) theirs.push(await contest.theirs(type));
  const sizes = theirs.map(({ bytes }) => bytes);
  const ours = [];
  for (const own of asSet ? [sizes] : sizes.map((size) => [size]))
    ours.push(...(await makeSizes(options, own, contest.ourPin)));

  for (const own of [text, other].filter(Boolean)) {
    const klOf = await contest.judgeOn(own);
    const curves = [
      { name: 'llama-quantize, with an imatrix', colour: '#d97a2b', points: [] },
      { name: 'Quantlens, --method auto', colour: '#3b82d6', points: [] },
    ];
    showRow(
      path.basename(own),
      'Bits',
      'Our bytes',
      'Their bytes',
      'Our KL',
      'Their KL',
      'Ratio',
      'Predicted',
    );
    for (const [row, result] of ours.entries()) {
      const their = { ...(await klOf(theirs[row].file)), bits: bitsIn(sizes[row], result) };
      const our = { ...(await klOf(result.out)), bits: bitsIn(result.bytes, result) };
      [their, our].forEach((point, side) => curves[side].points.push(point));
      showRow(
        types[row],
        their.bits.toFixed(2),
        result.bytes,
        sizes[row],
        withError(our),
        withError(their),
        asRatio(our.kl / their.kl),
        result.predictedKl.toPrecision(3),
      );
    }
    if (own === text)
      writeFileSync(
        path.join(folder, 'auto.png'),
        await toPng(chart(curves, ({ bits }) => bits, 'Bits per quantized weight')),
      );
  }
}

/** The plan's KL beside that on the bundled evaluation text, for the files that the section `auto` has kept. */
export async function prediction({ model, folder }) {
  showRow('Result', 'Predicted KL', 'Measured', 'Ratio');
  for (const name of readdirSync(folder).filter((own) => /^auto-\w+-\d+\.json$/.test(own))) {
    const { out, predictedKl } = readJson(path.join(folder, name));
    const measured = await score(model, out);
    showRow(
      path.basename(out),
      predictedKl.toPrecision(3),
      withError(measured),
      asRatio(predictedKl / measured.kl),
    );
  }
}

export async function autoFolder(options) {
  if (!options.calibration || !options.text) return console.log('  This needs --calibration and --text.');
  const out = await make(options, 'auto-int4', '--method', 'auto', '--format', 'int4:block=64');
  showRow('auto, int4:block=64', withError((await judge(options, [out], options.text))[0]));
}

/** What each stage adds, at one size. Give it a text that no other figure is measured on. */
export async function stages(options) {
  const { model, text, calibration } = options;
  if (!calibration) return console.log('  This needs --calibration.');
  const steps = [
    ['Weighted scale search', '--method rtn'],
    ['Formats by Fisher', '--method auto --set rounding=nearest --set target=none'],
    ['GPTQ', '--method auto --set target=none'],
    ["LoaQ's target", '--method auto'],
    ['Scales chosen in the loop', '--method auto --set gptq.search=true'],
    ["AWQ's scaling", '--method auto --set transforms=awq'],
    ['More text, and errors passed between rows', '--method auto --effort thorough'],
  ];
  for (const [index, [name, recipe]] of steps.entries()) {
    const out =
      options.rows.test(name) &&
      (await make(options, `stages-${index}.gguf`, '--format', 'iq4_xs', ...recipe.split(' ')));
    if (out) showRow(name, withError(await score(model, out, text)));
  }
}
