/** Each preset, and the baselines that it is judged by. */

import { rmSync } from 'node:fs';
import path from 'node:path';

import { peer, quantlens, score, showRow, timed, withError } from './measure.mjs';

const W4A4 = '--format mxfp4 --activations mxfp4';

/** What follows `quantlens quantize MODEL`. */
const ROWS = [
  '--format uint4:block=64',
  '--method gptq --format uint4:block=64',
  '--method awq --format uint4:block=64',
  '--method gptq --format uint3:block=64',
  '--method qep --format uint3:block=64',
  '--method loaq --format uint3:block=64',
  '--method neuqi --format uint3:block=64',
  `--method gptq ${W4A4}`,
  `--method mr-gptq ${W4A4}`,
  '--format mxint4 --activations mxint8',
  '--method mx-ptq',
  '--format int8 --activations int8',
  '--method smoothquant',
  '--format nf4',
  '--format uint3:block=64',
  '--format int4:block=32,scale=f16',
  '--method rosaq',
  '--method resq',
  '--format int4:block=row --activations uint4:block=row,scale=f32 --kv uint4:block=row,scale=f16',
  '--method serq',
  '--format int4 --activations uint4:scale=f32',
  W4A4,
  '--method twinquant',
  '--format int4 --activations int4:scale=f32',
  '--method latmix',
  '--method signround-v2 --format int4:block=64',
  '--format int4:block=64',
  '--method slim-llm-plus',
  '--method pqt',
];

/** Each is followed by the flat grid of the same true bits, rounded to nearest. */
const ALLOCATORS = [
  'optimal-formats --bits 4.25',
  'slim-llm',
  'cmpq',
  'shmq',
  'mixllm',
  'coopq',
  'deltaloss',
].map((own) => `--method ${own}`);

export async function methods({ model, text, calibration, python, folder, rows }) {
  const measure = async (label, command) => {
    const out = path.join(folder, label.replace(/\W+/g, '-').replace(/^-/, ''));
    // With a cache of its own, no row gains by the runs of another.
    const { seconds } = await timed(command(out), { QUANTLENS_CACHE: `${out}-cache` });
    rmSync(`${out}-cache`, { recursive: true, force: true });
    const scored = await score(model, out, text);
    showRow(label, scored.bitsPerWeight.toFixed(2), withError(scored), `${seconds.toFixed(0)} s`);
    return scored;
  };
  const ours = (row) => {
    const calibrated = calibration && row.includes('--method') ? ['--calibration', calibration] : [];
    return measure(row, (out) =>
      quantlens('quantize', model, ...row.split(' '), ...calibrated, '--out', out, '--force'),
    );
  };
  showRow('Recipe', 'True bits', 'KL', 'Time');
  for (const row of [...ROWS, ...ALLOCATORS].filter((own) => rows.test(own))) {
    const { bitsPerWeight } = await ours(row);
    if (ALLOCATORS.includes(row)) await ours(`--format grid${Number(bitsPerWeight.toFixed(2))}`);
  }
  if (!python || !calibration || !rows.test('llm-compressor')) return;
  // Its usual BF16 is far slower than F32 on a processor with no instructions for it.
  await measure('llm-compressor GPTQ, uint4:block=64', (out) =>
    peer(
      python,
      'llm_compressor.py',
      model,
      out,
      'W4A16_ASYM',
      'gptq',
      '--text',
      calibration,
      '--dtype',
      'float32',
    ),
  );
}
