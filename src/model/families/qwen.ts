/** Qwen2 and Qwen3, which add biases or norms to Llama's attention. */

import type { Architecture } from '../architecture';
import type { Config } from '../config';
import { experts, type ExpertsOptions } from '../mixers/experts';
import { mlp } from '../mixers/mlp';
import { readChoice } from '../mixers/router';
import type { RopeOptions } from '../rope';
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

export function qwen3Like(given: Config, rope?: RopeOptions): Architecture {
  const config = given.withDefaults({ ...DEFAULTS, head_dim: 128 });
  return llamaLike(config, {
    rope,
    attention: (index) => ({ qkNorm: 'head', window: windowOf(config, index) }),
  });
}

export const qwen3: Family = {
  modelTypes: ['qwen3'],
  architecture: (config) => qwen3Like(config),
  gguf: { name: 'qwen3', className: 'Qwen3' },
};

export const expertsOfGguf = (read: ReadKey): Record<string, unknown> => ({
  num_experts: read('expert_count'),
  num_experts_per_tok: read('expert_used_count'),
  moe_intermediate_size: read('expert_feed_forward_length'),
});

export const readExperts = (config: Config, renormalize: boolean): ExpertsOptions => ({
  router: { ...readChoice(config, 'num_experts'), renormalize },
  expert: readMlp(config, 'hidden_act', 'moe_intermediate_size'),
});

export const isSparse = (config: Config, index: number): boolean =>
  !config.list('mlp_only_layers').includes(index) &&
  (index + 1) % config.count('decoder_sparse_step', 1) === 0;

export function qwen3MoeLike(given: Config, rope?: RopeOptions): Architecture {
  const config = given.withDefaults({ ...DEFAULTS, num_key_value_heads: 4 });
  return llamaLike(config, {
    rope,
    attention: (index) => ({ qkNorm: 'head', window: windowAt(config, index, hasWindow(config)) }),
    feedForward: (scope, index) =>
      isSparse(config, index)
        ? experts(scope, readExperts(config, config.flag('norm_topk_prob')))
        : mlp(scope, readMlp(config)),
  });
}

export const qwen3Moe: Family = {
  modelTypes: ['qwen3_moe'],
  architecture: (config) => qwen3MoeLike(config),
  gguf: {
    name: 'qwen3moe',
    className: 'Qwen3Moe',
    config: (read) => ({ ...expertsOfGguf(read), norm_topk_prob: true }),
  },
};
