/** Mixtral, and MiniMax M2, which has its names, a sigmoid router, and norms across all heads of queries and keys. */

import type { Config } from '../config';
import { experts } from '../mixers/experts';
import { NUMBERED_NAMES } from '../mixers/mlp';
import { readChoice, type RouterOptions } from '../mixers/router';
import { type Family, partialRotaryOfGguf } from './family';
import { llama, llamaLike, localExpertsOfGguf, readMlp, type Variation, windowAt } from './llama';

const mixture = (config: Config, sigmoid?: RouterOptions['sigmoid']): Variation => ({
  feedForwardPath: 'block_sparse_moe',
  feedForward: (scope) =>
    experts(scope, {
      router: { ...readChoice(config, 'num_experts'), renormalize: true, sigmoid },
      expert: { ...readMlp(config), names: NUMBERED_NAMES },
    }),
});

const STACKING = { isNumbered: true, publishedBlock: 'block_sparse_moe' };

const DEFAULTS = { hidden_act: 'silu', num_key_value_heads: 8 };

export const mixtral: Family = {
  modelTypes: ['mixtral'],
  stacking: STACKING,
  architecture(given) {
    const config = given.withDefaults({
      ...DEFAULTS,
      rms_norm_eps: 1e-5,
      rope_theta: 1e6,
      max_position_embeddings: 131072,
      num_experts_per_tok: 2,
    });
    return llamaLike(config, {
      ...mixture(config),
      attention: (index) => ({
        window: windowAt(config, index, config.has('sliding_window')),
        ggufInterleaves: true,
      }),
    });
  },
  gguf: llama.gguf,
};

export const minimaxM2: Family = {
  modelTypes: ['minimax_m2'],
  stacking: STACKING,
  architecture(given) {
    const headDim = given.count('head_dim', 128);
    const config = given.withDefaults({
      ...DEFAULTS,
      head_dim: headDim,
      rope_theta: 5e6,
      max_position_embeddings: 196608,
      num_experts_per_tok: 8,
      partial_rotary_factor: given.number('rotary_dim', headDim) / headDim,
    });
    return llamaLike(config, {
      ...mixture(config, { bias: 'e_score_correction_bias' }),
      rope: { partial: true },
      attention: () => ({ qkNorm: 'all' }),
    });
  },
  gguf: {
    name: 'minimax-m2',
    className: 'MiniMaxM2',
    config: (read, common) => ({
      ...localExpertsOfGguf(read),
      rotary_dim: read('rope.dimension_count'),
      ...partialRotaryOfGguf(read, common),
    }),
  },
};
