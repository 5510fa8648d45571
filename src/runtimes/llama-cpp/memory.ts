/** What llama.cpp allocates for one sequence, with flash attention and its default batch. */

import { GGML_TYPES } from '../../formats/ggml';
import { type Architecture, stateWidthOf } from '../../model/architecture';
import { type MemoryModel, numbersPerToken, roundUp, widestActivations } from '../memory';
import { ggufTypeOf } from './types';

/** `--ubatch-size`: the tokens that go through the graph at once. */
const MICRO_BATCH = 512;
const CELL_PADDING = 256;
const QUANTIZED_KV_TYPES = ['q8_0', 'q5_1', 'q5_0', 'q4_1', 'q4_0', 'iq4_nl'] as const;

/** With AVX2 it multiplies by a rearranged copy of these types, and looks up an embedding as it is stored. */
const REPACKED: ReturnType<typeof ggufTypeOf>[] = ['q4_0', 'q4_k', 'iq4_nl', 'mxfp4'];

/** A layer has a cache of its window's size only in the families whose GGUF gives that. */
function cellsFor(context: number, window: number | undefined, { hyperparameters }: Architecture): number {
  const slides = window !== undefined && hyperparameters?.['attention.sliding_window'] !== undefined;
  return roundUp(slides ? Math.min(context, window + MICRO_BATCH) : context, CELL_PADDING);
}

export const llamaCppMemory: MemoryModel = {
  basis: 'for one sequence, with flash attention',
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
    // In bytes for each token of a micro-batch.
    const mask = 2 * roundUp(context, CELL_PADDING);
    const inLayers = 4 * widestActivations(architecture) + mask;
    // The logits take over what the layers have freed. Whether that includes the mask depends on where it lay.
    const inHead = 4 * (vocabSize + hiddenSize + stateWidthOf(architecture)) + mask / 2;
    const outputBuffer = 4 * vocabSize;
    return Math.min(context, MICRO_BATCH) * Math.max(inLayers, inHead) + outputBuffer;
  },
  options: (context, { name }) => [
    '-c',
    String(context),
    ...(name === 'f16' ? [] : ['-ctk', name, '-ctv', name]),
  ],
  copiesTiedHead: (embedding) => REPACKED.includes(ggufTypeOf(embedding)),
};
