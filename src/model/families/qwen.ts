/** Qwen2 and Qwen3, which add biases or norms to Llama's attention. */

import type { Config } from '../config';
import { experts, readExperts } from '../mixers/experts';
import { mlp } from '../mixers/mlp';
import type { Family, ReadKey } from './family';
import { LLAMA_DEFAULTS, llamaLike, readMlp, windowAt } from './llama';

const DEFAULTS = {
  ...LLAMA_DEFAULTS,
  max_position_embeddings: 32768,
  sliding_window: 4096,
  max_window_layers: 28,
};

const hasWindow = (config: Config): boolean =>
  config.flag('use_sliding_window') && config.has('sliding_window');

const windowOf = (config: Config, index: number): number | undefined =>
  windowAt(config, index, hasWindow(config) && index >= config.number('max_window_layers'));

export const qwen2: Family = {
  modelTypes: ['qwen2'],
  architecture(given) {
    const config = given.withDefaults(DEFAULTS);
    return llamaLike(config, { attention: (index) => ({ window: windowOf(config, index) }) });
  },
  gguf: { name: 'qwen2', className: 'Qwen2' },
};

export const qwen3: Family = {
  modelTypes: ['qwen3'],
  architecture(given) {
    const config = given.withDefaults({ ...DEFAULTS, head_dim: 128 });
    return llamaLike(config, { attention: (index) => ({ qkNorm: true, window: windowOf(config, index) }) });
  },
  gguf: { name: 'qwen3', className: 'Qwen3' },
};

export const expertsOfGguf = (read: ReadKey): Record<string, unknown> => ({
  num_experts: read('expert_count'),
  num_experts_per_tok: read('expert_used_count'),
  moe_intermediate_size: read('expert_feed_forward_length'),
});

export const qwen3Moe: Family = {
  modelTypes: ['qwen3_moe'],
  architecture(given) {
    const config = given.withDefaults({ ...DEFAULTS, num_key_value_heads: 4, decoder_sparse_step: 1 });
    const isSparse = (index: number): boolean =>
      !config.list('mlp_only_layers').includes(index) &&
      (index + 1) % config.count('decoder_sparse_step') === 0;
    return llamaLike(config, {
      attention: (index) => ({ qkNorm: true, window: windowAt(config, index, hasWindow(config)) }),
      feedForward: (scope, index) =>
        isSparse(index)
          ? experts(scope, { ...readExperts(config), renormalize: config.flag('norm_topk_prob') })
          : mlp(scope, readMlp(config)),
    });
  },
  gguf: {
    name: 'qwen3moe',
    className: 'Qwen3Moe',
    config: (read) => ({ ...expertsOfGguf(read), norm_topk_prob: true }),
  },
};
