/** What llama.cpp allocates for one sequence, with flash attention and its default batch. */

import { GGML_TYPES } from '../../formats/ggml';
import { type Architecture, isTied } from '../../model/architecture';
import { type MemoryModel, numbersPerToken, roundUp, widestActivations } from '../memory';
import { ggufTypeOf } from './types';

/** `--ubatch-size`: the tokens that go through the graph at once. */
const MICRO_BATCH = 512;
const CELL_PADDING = 256;
const QUANTIZED_KV_TYPES = ['q8_0', 'q5_1', 'q5_0', 'q4_1', 'q4_0', 'iq4_nl'] as const;

/** With AVX2 it rearranges weights of these types as it loads them. An embedding is looked up as it is stored. */
const REPACKED = ['Q4_0', 'Q4_K', 'IQ4_NL', 'MXFP4'];

/** A layer has a cache of its window's size only in the families whose GGUF gives that. */
function cellsFor(context: number, window: number | undefined, { hyperparameters }: Architecture): number {
  const slides = window !== undefined && hyperparameters?.['attention.sliding_window'] !== undefined;
  return roundUp(slides ? Math.min(context, window + MICRO_BATCH) : context, CELL_PADDING);
}

export const llamaCppMemory: MemoryModel = {
  runtime: 'llama.cpp',
  basis: 'as llama.cpp allocates for one sequence, with flash attention',
  kvTypes: [
    { name: 'f16', bytes: 2 },
    { name: 'bf16', bytes: 2 },
    { name: 'f32', bytes: 4 },
    ...QUANTIZED_KV_TYPES.map((name) => {
      const { bytes, weights } = GGML_TYPES[name];
      return { name, bytes: bytes / weights, block: weights };
    }),
  ],
  kvBytes: (cache, context, type, architecture) =>
    cellsFor(context, cache.window, architecture) * numbersPerToken(cache) * type.bytes,
  stateBytes: ({ convolution, recurrence }) => 4 * (convolution + recurrence),
  bufferBytes(architecture, context) {
    const { vocabSize, hiddenSize } = architecture;
    const tokens = Math.min(context, MICRO_BATCH);
    const mask = 2 * roundUp(context, CELL_PADDING);
    const compute = Math.max(4 * (vocabSize + 2 * hiddenSize), 4 * widestActivations(architecture) + mask);
    return tokens * compute + 4 * vocabSize;
  },
  weightBytes(architecture, items, output) {
    const embedding = items.find(({ weight }) => weight.module === architecture.embedding);
    const isCopied = embedding && isTied(architecture) && REPACKED.includes(ggufTypeOf(embedding));
    return output.bytes + (isCopied ? output.bytesOf(embedding) : 0);
  },
};
