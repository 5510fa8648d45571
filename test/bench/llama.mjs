/** llama.cpp's tools, as the benchmarks run them. `llama` is their folder. */

import { existsSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import path from 'node:path';

import { timed } from './measure.mjs';

const THREADS = String(availableParallelism());
const EVALUATION_SEQUENCES = 8;

const onText = (file, text, sequences) => [
  '-m',
  file,
  '-f',
  text,
  '-c',
  '512',
  '--chunks',
  String(sequences),
  '-t',
  THREADS,
];

export const llamaImatrix = (llama, source, text, sequences, out) => [
  path.join(llama, 'llama-imatrix'),
  ...onText(source, text, sequences),
  ...['--no-ppl', '-o', out],
];

export const llamaQuantize = (llama, source, out, type, imatrix, flags = []) => [
  path.join(llama, 'llama-quantize'),
  ...(imatrix ? ['--imatrix', imatrix] : []),
  ...flags,
  ...[source, out, type.toUpperCase(), THREADS],
];

/**
 * Runs `source` on the text, and gives a function for the KL of any file from it, in llama.cpp's own kernels.
 * Logits that are `kept` under a name are not made again.
 */
export async function llamaJudge({ llama, folder }, source, text, kept) {
  const logits = path.join(folder, kept ?? 'logits.bin');
  const perplexity = (file, ...more) =>
    timed([
      path.join(llama, 'llama-perplexity'),
      ...onText(file, text, EVALUATION_SEQUENCES),
      // With AMX, repacking crashes on some quantized files.
      ...['--no-repack', '--kl-divergence-base', logits, ...more],
    ]);
  if (!kept || !existsSync(logits)) await perplexity(source);
  return async (file) => {
    const { stdout } = await perplexity(file, '--kl-divergence');
    const [kl, klError] = /Mean\s+KLD:\s+(\S+) ±\s+(\S+)/.exec(stdout).slice(1).map(Number);
    return { kl, klError };
  };
}
