/** Our GGUF encoders beside llama-quantize's, type by type. */

import { statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import path from 'node:path';

import { openContest } from './contest.mjs';
import {
  alternate,
  asRatio,
  quantlens,
  show,
  typical,
  score,
  showRow,
  timed,
  withError,
} from './measure.mjs';

const TYPES = ['q8_0', 'q4_0', 'iq4_xs', 'q4_k_m'];
const MOST_KL_RATIO = 1.03;

export async function gguf(options) {
  const { model, text, calibration, llama, folder, rows } = options;
  if (!llama || !calibration) return console.log('  This needs --llama and --calibration.');
  const { commandFor } = await openContest(options);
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
      const ratio = asRatio(our.kl / their.kl, MOST_KL_RATIO);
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

const IQ_MIXES = ['iq1_s', 'iq1_m', 'iq2_xxs', 'iq2_xs', 'iq2_m', 'iq3_xxs', 'iq3_m'];
const MOST_IQ_RATIOS = { kl: 1.05, time: 0.67 };

/** Plain rounding onto the lattices, from the same source with the same imatrix. */
export async function iq(options) {
  const { text, calibration, llama, folder, rows } = options;
  if (!llama || !calibration || !text) return console.log('  This needs --llama, --calibration and --text.');
  const { source, imatrix, commandFor, ourPin, judgeOn } = await openContest(options);
  const klOf = await judgeOn(text);
  showRow('Mix', 'Our bytes', 'Their bytes', 'Our KL', 'Their KL', 'Ratio', 'Our s', 'Their s', 'Ratio');
  for (const type of IQ_MIXES.filter((name) => rows.test(name))) {
    const [ours, theirs] = ['plain', 'theirs'].map((who) => path.join(folder, `${who}-${type}.gguf`));
    const ourRun = await timed(
      quantlens(
        'quantize',
        source,
        '--format',
        type,
        '--calibration',
        imatrix,
        ...ourPin,
        '--out',
        ours,
        '--force',
      ),
    );
    const theirRun = await timed(commandFor(type, theirs, true));
    const our = await klOf(ours);
    const their = await klOf(theirs);
    showRow(
      type,
      statSync(ours).size,
      statSync(theirs).size,
      withError(our),
      withError(their),
      asRatio(our.kl / their.kl, MOST_IQ_RATIOS.kl),
      ourRun.seconds.toFixed(1),
      theirRun.seconds.toFixed(1),
      asRatio(ourRun.seconds / theirRun.seconds, MOST_IQ_RATIOS.time),
    );
  }
}

/** From this size on, a run takes long enough for fewer of them to agree. */
const LARGE_BYTES = 2 ** 30;

/** File to file, with no importance, and as many threads for each. */
export async function encoding(options) {
  const { model, llama, folder } = options;
  if (!llama) return console.log('  This needs --llama.');
  const { commandFor, source } = await openContest({ ...options, calibration: undefined });
  const threads = String(availableParallelism());
  const rounds = statSync(source).size < LARGE_BYTES ? 5 : 3;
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
