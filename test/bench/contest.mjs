/** The terms on which our files meet llama-quantize's: one source, its imatrix, and llama-perplexity as the judge. */

import { existsSync, statSync } from 'node:fs';
import path from 'node:path';

import { readJson } from '../support/files.mjs';
import { llamaImatrix, llamaJudge, llamaQuantize } from './llama.mjs';
import { quantlens, timed } from './measure.mjs';

const IMATRIX_SEQUENCES = 32;

/** What a kept folder has already is not made again. `embedding` is a type that both sides give the embedding. */
export async function openContest(options) {
  const { model, calibration, llama, folder, embedding } = options;
  const config = readJson(path.join(model, 'config.json'));
  const format = (config.dtype ?? config.torch_dtype) === 'bfloat16' ? 'bf16' : 'f32';
  const source = path.join(folder, `${format}.gguf`);
  const imatrix = path.join(folder, 'imatrix.gguf');
  if (!existsSync(source)) await timed(quantlens('quantize', model, '--format', format, '--out', source));
  if (calibration && !existsSync(imatrix))
    await timed(llamaImatrix(llama, source, calibration, IMATRIX_SEQUENCES, imatrix));

  const theirPin = embedding ? ['--token-embedding-type', embedding] : [];
  const commandFor = (type, out, isWeighted) =>
    llamaQuantize(llama, source, out, type, isWeighted && imatrix, theirPin);
  return {
    source,
    imatrix,
    commandFor,
    ourPin: embedding
      ? ['--set', `overrides=${JSON.stringify([{ pattern: 'token_embd', format: embedding }])}`]
      : [],
    async theirs(type) {
      const file = path.join(folder, `theirs-${type}.gguf`);
      if (!existsSync(file)) await timed(commandFor(type, file, true));
      return { file, bytes: statSync(file).size };
    },
    judgeOn: (text) => llamaJudge(options, source, text, `${path.basename(text)}.logits`),
  };
}
