/** Quantlens's side of the comparison. The command line gives no figure for each token, so this is bundled. */

import { cumsum, randomLcg, range } from 'd3';

import { scoreTokens } from '../../../src/analysis/divergence';
import { runnable } from '../../../src/loading/network';
import { openModel } from '../../../src/loading/open';
import { finalStates } from '../../../src/model/stream';

const ROWS = 8;
const LENGTH = 64;
/** Below these are the special tokens. */
const FIRST_PLAIN_ID = 8;

async function opinionsOf(network, rows) {
  const sequences = rows.map((ids) => Uint32Array.from(ids));
  using finals = await finalStates(network, sequences, {});
  return (await scoreTokens({ network, finals }, { network, finals }, sequences, {})).reference;
}

/** Of every token but the first of each row. */
export async function logProbabilities(folder, rows) {
  const { logLikelihood } = await opinionsOf(runnable(await openModel(folder)), rows);
  return logLikelihood.filter((_, position) => position % LENGTH < LENGTH - 1);
}

/**
 * Rows of ids that the model draws from its likeliest tokens. On any other text a random model is no better
 * than chance, and its perplexity would stay the same whatever became of its weights.
 */
export async function sampleText(folder, seed = 1) {
  const network = runnable(await openModel(folder));
  const random = randomLcg(seed);
  const { vocabSize } = network.architecture;
  const rows = range(ROWS).map(() => [FIRST_PLAIN_ID + Math.floor(random() * (vocabSize - FIRST_PLAIN_ID))]);
  for (let length = 1; length < LENGTH; length++) {
    const { predictedIds, predictedProbabilities } = await opinionsOf(network, rows);
    const count = predictedIds.length / (ROWS * length);
    for (const [row, ids] of rows.entries()) {
      const start = ((row + 1) * length - 1) * count;
      const sums = cumsum(predictedProbabilities.slice(start, start + count));
      const draw = random() * sums[count - 1];
      ids.push(predictedIds[start + sums.findIndex((sum) => sum >= draw)]);
    }
  }
  return rows;
}
