import type { Architecture, Layer } from '../architecture';
import type { Config } from '../config';
import { readRope, type RopeOptions } from '../rope';
import { HEAD_NORMS, llamaLike, type Variation } from './llama';

const DEFAULTS = {
  hidden_activation: 'gelu_pytorch_tanh',
  num_attention_heads: 8,
  num_key_value_heads: 4,
  head_dim: 256,
  query_pre_attn_scalar: 256,
  sliding_window: 4096,
  tie_word_embeddings: true,
  bos_token_id: 2,
};

/** A norm on each side of each branch. */
const NORMS = {
  attentionOutputNorm: 'post_attention_layernorm',
  mlpNorm: 'pre_feedforward_layernorm',
  mlpOutputNorm: 'post_feedforward_layernorm',
};

function gemmaLike(config: Config, variation: Variation): Architecture {
  config.expect({ use_bidirectional_attention: false });
  const base = llamaLike(config, { ...variation, modules: { ...NORMS, ...variation.modules } });
  const [scale, cap] = [
    config.number('query_pre_attn_scalar') ** -0.5,
    config.optionalNumber('attn_logit_softcapping'),
  ];
  return {
    ...base,
    norm: { ...base.norm, gainOffset: 1 },
    activation: config.activation('hidden_activation'),
    embedding: { ...base.embedding, scale: Math.sqrt(base.width) },
    layers: base.layers.map((layer): Layer => ({ ...layer, attention: { ...layer.attention, scale, cap } })),
    logitCap: config.optionalNumber('final_logit_softcapping'),
    bos: config.number('bos_token_id'),
  };
}

export function gemma2(given: Config): Architecture {
  const config = given.withDefaults({
    ...DEFAULTS,
    max_position_embeddings: 8192,
    attn_logit_softcapping: 50,
    final_logit_softcapping: 30,
  });
  return gemmaLike(config, { slides: (_, index) => index % 2 === 0 });
}

export function gemma3Text(given: Config, root?: string): Architecture {
  const own = {
    vocab_size: 262208,
    max_position_embeddings: 131072,
    rope_theta: 1e6,
    rope_local_base_freq: 1e4,
    sliding_window_pattern: 6,
  };
  const config = given.withDefaults({ ...DEFAULTS, ...own });
  config.expect({ attn_logit_softcapping: null });
  const byKind = config.section('rope_parameters');
  const local = readRope(config, config.count('head_dim'), {
    settings: byKind.section('sliding_attention'),
    thetaKey: 'rope_local_base_freq',
  });
  const rope: RopeOptions = byKind.has('full_attention')
    ? { settings: byKind.section('full_attention') }
    : {};
  return gemmaLike(config, {
    root,
    rope,
    modules: HEAD_NORMS,
    slides: (_, index) => (index + 1) % config.count('sliding_window_pattern') !== 0,
    layer: (_config, _layer, _index, slides) => (slides ? { rope: local } : {}),
  });
}

/** The text model inside a checkpoint that also sees images. */
export const gemma3 = (config: Config): Architecture =>
  gemma3Text(config.section('text_config'), 'language_model.');
