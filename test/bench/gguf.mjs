/** Our GGUF encoders beside llama-quantize's, type by type. */

import { existsSync, statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import path from 'node:path';

import { llamaImatrix, llamaQuantize } from './llama.mjs';
import { alternate, quantlens, show, typical, score, showRow, timed, withError } from './measure.mjs';

const TYPES = ['q8_0', 'q4_0', 'iq4_xs', 'q4_k_m'];
const MOST_KL_RATIO = 1.03;

/** The source that llama.cpp's tools read, and its imatrix from 32 x 512 tokens. */
export async function prepareLlama({ model, calibration, llama, folder }) {
  const [source, imatrix] = ['bf16.gguf', 'imatrix.gguf'].map((name) => path.join(folder, name));
  await timed(quantlens('quantize', model, '--format', 'bf16', '--out', source, '--force'));
  if (calibration && !existsSync(imatrix)) await timed(llamaImatrix(llama, source, calibration, 32, imatrix));
  return (type, out, isWeighted) => llamaQuantize(llama, source, out, type, isWeighted && imatrix);
}

export async function gguf(options) {
  const { model, text, calibration, llama, folder, rows } = options;
  if (!llama || !calibration) return console.log('  This needs --llama and --calibration.');
  const commandFor = await prepareLlama(options);
  showRow(
    'Type',
    'Importance',
    'Our bytes',
    'Their bytes',
    'Our KL',
    'Their KL',
    'Ratio',
    'Our s',
    'Their s',
  );
  for (const type of TYPES.filter((name) => rows.test(name))) {
    for (const isWeighted of [false, true]) {
      const [ours, theirs] = ['ours', 'theirs'].map((who) =>
        path.join(folder, `${who}-${type}-${isWeighted}.gguf`),
      );
      const weighting = isWeighted ? ['--calibration', calibration] : [];
      const runs = [
        await timed(quantlens('quantize', model, '--format', type, ...weighting, '--out', ours, '--force')),
        await timed(commandFor(type, theirs, isWeighted)),
      ];
      const [our, their] = [await score(model, ours, text), await score(model, theirs, text)];
      const ratio = `${(our.kl / their.kl).toFixed(2)}${our.kl > MOST_KL_RATIO * their.kl ? ' MISSED' : ''}`;
      const times = runs.map(({ seconds }) => seconds.toFixed(1));
      showRow(
        type,
        isWeighted ? 'yes' : 'no',
        our.bytes,
        their.bytes,
        withError(our),
        withError(their),
        ratio,
        ...times,
      );
    }
  }
}

/** From this size on, a run takes long enough for fewer of them to agree. */
const LARGE_BYTES = 2 ** 30;

/** File to file, with no importance, and as many threads for each. */
export async function encoding(options) {
  const { model, llama, folder } = options;
  if (!llama) return console.log('  This needs --llama.');
  const commandFor = await prepareLlama({ ...options, calibration: undefined });
  const threads = String(availableParallelism());
  const rounds = statSync(path.join(folder, 'bf16.gguf')).size < LARGE_BYTES ? 5 : 3;
  for (const [type, most] of [
    ['q4_0', 1],
    ['q4_k_m', 0.67],
  ]) {
    const out = path.join(folder, 'ours.gguf');
    const commands = [
      quantlens('quantize', model, '--format', type, '--threads', threads, '--out', out, '--force'),
      [...commandFor(type, path.join(folder, 'theirs.gguf')), threads],
    ];
    const [ours, theirs] = (await alternate(rounds, ...commands)).map((runs) => typical(runs));
    show(`Quantlens, ${type}`, ours, 's');
    show(`llama-quantize, ${type}`, theirs, 's');
    show('Our time over theirs', ours / theirs, 'x', ['at most', most]);
  }
}
