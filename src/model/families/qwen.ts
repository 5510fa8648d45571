import type { Architecture, Experts } from '../architecture';
import type { Config } from '../config';
import { gatedMlp, HEAD_NORMS, llamaLike } from './llama';

const DEFAULTS = { max_position_embeddings: 32768, sliding_window: 4096, max_window_layers: 28 };

const hasWindow = (config: Config): boolean =>
  config.flag('use_sliding_window') && config.has('sliding_window');
const slides = (config: Config, index: number): boolean =>
  hasWindow(config) && index >= config.number('max_window_layers');

export const qwen2 = (config: Config): Architecture => llamaLike(config, { defaults: DEFAULTS, slides });

export const qwen3 = (config: Config): Architecture =>
  llamaLike(config, { defaults: { ...DEFAULTS, head_dim: 128 }, modules: HEAD_NORMS, slides });

export const qwen3Moe = (given: Config): Architecture =>
  llamaLike(given, {
    defaults: { ...DEFAULTS, num_key_value_heads: 4, decoder_sparse_step: 1 },
    modules: HEAD_NORMS,
    slides: hasWindow,
    layer(config, _, index) {
      const isSparse =
        !config.list('mlp_only_layers').includes(index) &&
        (index + 1) % config.count('decoder_sparse_step') === 0;
      return isSparse ? { mlp: readExperts(config) } : {};
    },
  });

function readExperts(config: Config): Experts {
  const width = config.count('moe_intermediate_size');
  const experts = config.times(
    config.has('num_local_experts') ? 'num_local_experts' : 'num_experts',
    (index) => gatedMlp(`mlp.experts.${index}`, width),
  );
  const perToken = config.count('num_experts_per_tok');
  if (perToken > experts.length)
    throw config.refuse('num_experts_per_tok', `and there are only ${experts.length} experts`);
  return { router: 'mlp.gate', experts, perToken, renormalize: config.flag('norm_topk_prob') };
}
