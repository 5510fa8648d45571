/** gpt-oss: attention with sinks, and experts with biases and a clamped SwiGLU. */

import { attentionsOf } from '../architecture';
import { experts } from '../mixers/experts';
import { readChoice } from '../mixers/router';
import type { Family } from './family';
import { llamaLike, localExpertsOfGguf, windowAt } from './llama';

const DEFAULTS = {
  head_dim: 64,
  num_key_value_heads: 8,
  sliding_window: 128,
  max_position_embeddings: 131072,
  rms_norm_eps: 1e-5,
  rope_theta: 150000,
  num_experts_per_tok: 4,
  rope_parameters: { rope_type: 'yarn', factor: 32, truncate: false, original_max_position_embeddings: 4096 },
};

export const gptOss: Family = {
  modelTypes: ['gpt_oss'],
  stacking: { isRequired: true, isInterleaved: true },
  architecture(given) {
    const config = given.withDefaults(DEFAULTS);
    const base = llamaLike(config, {
      attention: (index) => ({ sinks: true, window: windowAt(config, index, index % 2 === 0) }),
      secondNorm: 'post_attention_norm',
      feedForward: (scope) =>
        experts(scope, {
          router: { ...readChoice(config, 'num_experts'), renormalize: true, path: 'router' },
          expert: { intermediateSize: config.count('intermediate_size'), activation: 'clamped SwiGLU' },
        }),
    });
    const window = attentionsOf(base).find((own) => own.window)?.window ?? base.maxPositions;
    return { ...base, hyperparameters: { 'attention.sliding_window': window } };
  },
  gguf: {
    name: 'gpt-oss',
    className: 'GptOss',
    config: (read, common) => ({
      ...localExpertsOfGguf(read),
      sliding_window: read('attention.sliding_window'),
      // A GGUF cannot say so, and every release has it.
      rope_scaling: common.rope_scaling
        ? { ...common.rope_scaling, truncate: false }
        : { rope_type: 'default' },
    }),
  },
};
