/** What the runtimes that read folders hold in memory. All of it is reasoned from their defaults, and none is measured. */

import type { RecurrentState } from '../../model/mixers/mixer';
import { type KvType, type MemoryModel, numbersPerToken, roundUp, widestActivations } from '../memory';

const SIXTEEN_BITS: KvType[] = [
  { name: 'bf16', bytes: 2 },
  { name: 'f16', bytes: 2 },
];

/** All three accumulate a recurrence in F32. */
const stateBytes = ({ convolution, recurrence }: RecurrentState): number => 2 * convolution + 4 * recurrence;

/** A sliding layer holds its window and the chunk of the prompt that is going through. */
const tokensHeld = (context: number, chunk: number, window = Infinity): number =>
  Math.min(context, window + chunk);

/** The defaults of `vllm serve` on all but the largest GPUs. */
const VLLM = { chunk: 2048, sequences: 256, page: 16 };
/** An allowance for the CUDA context, the libraries' workspaces and the captured graphs. */
const VLLM_RESERVED = 1e9;
/** The logits, their sorted copy, its 64-bit indices and the probabilities. */
const SAMPLER_BYTES_PER_LOGIT = 20;

export const vllmMemory: MemoryModel = {
  basis: 'a rough estimate from its defaults, not measured',
  kvTypes: [...SIXTEEN_BITS, { name: 'fp8', bytes: 1 }],
  kvBytes: (cache, context, type) =>
    roundUp(tokensHeld(context, VLLM.chunk, cache.window), VLLM.page) * numbersPerToken(cache) * type.bytes,
  stateBytes,
  // It reserves the peak of a trial run with a full batch, however short the context.
  bufferBytes: (architecture) =>
    VLLM_RESERVED +
    Math.max(
      2 * VLLM.chunk * widestActivations(architecture),
      SAMPLER_BYTES_PER_LOGIT * VLLM.sequences * architecture.vocabSize,
    ),
  options: (context, { name }) => [
    '--max-model-len',
    String(context),
    ...(name === 'fp8' ? ['--kv-cache-dtype', name] : []),
  ],
};

/** An allowance for PyTorch and the CUDA context. */
const TORCH_RESERVED = 5e8;

export const transformersMemory: MemoryModel = {
  basis: 'a rough estimate for generate() in 16 bits, not measured',
  kvTypes: SIXTEEN_BITS,
  // The whole prompt goes through at once, and a window is a view of it until the next token.
  kvBytes: (cache, context, type) => context * numbersPerToken(cache) * type.bytes,
  stateBytes,
  bufferBytes: (architecture, context) =>
    TORCH_RESERVED + 2 * context * widestActivations(architecture) + 4 * architecture.vocabSize,
  options: () => [],
  // compressed-tensors decompresses the whole model on its first forward pass.
  expandsWeights: true,
};

/** mlx-lm's prefill step, and the step by which its cache grows. */
const MLX = { chunk: 2048, growth: 256 };
/** `--kv-bits` has a 16-bit scale and bias for each group. */
const mlxKvType = (bits: number): KvType => ({ name: `uint${bits}`, bytes: bits / 8 + 4 / 64, block: 64 });

export const mlxMemory: MemoryModel = {
  basis: "a rough estimate from mlx-lm's defaults, not measured",
  kvTypes: [...SIXTEEN_BITS, mlxKvType(8), mlxKvType(4)],
  kvBytes: (cache, context, type) =>
    roundUp(tokensHeld(context, MLX.chunk, cache.window), MLX.growth) * numbersPerToken(cache) * type.bytes,
  stateBytes,
  bufferBytes: (architecture, context) =>
    2 * Math.min(context, MLX.chunk) * widestActivations(architecture) + 4 * architecture.vocabSize,
  options: (_, { name, block }) =>
    block ? ['--kv-bits', name.replace('uint', ''), '--quantized-kv-start', '0'] : [],
};
