/** Gemma 2 and 3: a norm on each side of each mixer, and sliding windows between layers of full attention. */

import { type Architecture, attentionsOf, branch } from '../architecture';
import type { Config } from '../config';
import { attention, type AttentionOptions } from '../mixers/attention';
import { mlp } from '../mixers/mlp';
import { readRope } from '../rope';
import { type Family, float, type ReadKey } from './family';
import { decoder, LLAMA_DEFAULTS, readAttention, readMlp, rootScope, windowAt } from './llama';

const DEFAULTS = {
  ...LLAMA_DEFAULTS,
  hidden_activation: 'gelu_pytorch_tanh',
  num_attention_heads: 8,
  num_key_value_heads: 4,
  head_dim: 256,
  query_pre_attn_scalar: 256,
  sliding_window: 4096,
  tie_word_embeddings: true,
  bos_token_id: 2,
};

function gemmaLike(config: Config, attentionAt: (index: number) => AttentionOptions): Architecture {
  config.expect({ use_bidirectional_attention: false });
  const scale = config.number('query_pre_attn_scalar') ** -0.5;
  const cap = config.optionalNumber('attn_logit_softcapping');
  const logitCap = config.optionalNumber('final_logit_softcapping');
  const base = decoder(config, rootScope(config, 1), (layer, index) => [
    branch(
      layer.norm('input_layernorm', 'attn_norm'),
      attention(layer.within('self_attn'), { ...attentionAt(index), scale, cap }),
      { outputNorm: layer.norm('post_attention_layernorm', 'post_attention_norm') },
    ),
    branch(
      layer.norm('pre_feedforward_layernorm', 'ffn_norm'),
      mlp(layer.within('mlp'), readMlp(config, 'hidden_activation')),
      { outputNorm: layer.norm('post_feedforward_layernorm', 'post_ffw_norm') },
    ),
  ]);
  const attentions = attentionsOf(base);
  const sliding = attentions.find(({ window }) => window);

  return {
    ...base,
    embeddingScale: Math.sqrt(base.hiddenSize),
    logitCap,
    bos: config.number('bos_token_id'),
    hyperparameters: {
      'attention.sliding_window': sliding?.window,
      'attention.sliding_window_pattern':
        attentions.findIndex(({ window }) => !window) + 1 || attentions.length + 1,
      'rope.freq_base_swa': float(sliding?.rope?.basis.theta),
      attn_logit_softcapping: float(cap),
      final_logit_softcapping: float(logitCap),
    },
  };
}

/** The 27B models scale attention by the width over the heads, and llama.cpp knows them by their depth. */
function configOfGguf(
  read: ReadKey,
  common: Record<string, unknown>,
  { usualPattern, depthOf27b }: { usualPattern: number; depthOf27b: number },
): Record<string, unknown> {
  const layers = Number(common.num_hidden_layers);
  const window = read('attention.sliding_window');
  const pattern = Number(read('attention.sliding_window_pattern') ?? usualPattern);
  const typeOf = (layer: number): string =>
    window && (layer + 1) % pattern !== 0 ? 'sliding_attention' : 'full_attention';
  return {
    hidden_activation: 'gelu_pytorch_tanh',
    query_pre_attn_scalar:
      layers === depthOf27b
        ? Number(common.hidden_size) / Number(common.num_attention_heads)
        : common.head_dim,
    sliding_window: window,
    layer_types: Array.from({ length: Math.min(layers, 4096) || 0 }, (_, layer) => typeOf(layer)),
    final_logit_softcapping: read('final_logit_softcapping') ?? null,
  };
}

export const gemma2: Family = {
  modelTypes: ['gemma2'],
  architecture(given) {
    const config = given.withDefaults({
      ...DEFAULTS,
      max_position_embeddings: 8192,
      attn_logit_softcapping: 50,
      final_logit_softcapping: 30,
    });
    const options = readAttention(config);
    return gemmaLike(config, (index) => ({ ...options, window: windowAt(config, index, index % 2 === 0) }));
  },
  gguf: {
    name: 'gemma2',
    className: 'Gemma2',
    config: (read, common) => ({
      ...configOfGguf(read, common, { usualPattern: 2, depthOf27b: 46 }),
      attn_logit_softcapping: read('attn_logit_softcapping'),
      tie_word_embeddings: true,
    }),
  },
};

export const gemma3: Family = {
  modelTypes: ['gemma3_text', 'gemma3'],
  architecture(given) {
    const config = given.withDefaults({
      ...DEFAULTS,
      vocab_size: 262208,
      max_position_embeddings: 131072,
      rope_theta: 1e6,
      rope_local_base_freq: 1e4,
      sliding_window_pattern: 6,
    });
    config.expect({ attn_logit_softcapping: null });
    const byType = config.section('rope_parameters');
    const localRope = readRope(config, config.count('head_dim'), {
      settings: byType.section('sliding_attention'),
      thetaKey: 'rope_local_base_freq',
    });
    const options = readAttention(
      config,
      byType.has('full_attention') ? { settings: byType.section('full_attention') } : {},
    );
    return gemmaLike(config, (index) => {
      const window = windowAt(config, index, (index + 1) % config.count('sliding_window_pattern') !== 0);
      return { ...options, qkNorm: 'head', window, rope: window ? localRope : options.rope };
    });
  },
  gguf: {
    name: 'gemma3',
    className: 'Gemma3',
    config: (read, common) => ({
      ...configOfGguf(read, common, { usualPattern: 6, depthOf27b: 62 }),
      rope_local_base_freq: read('rope.freq_base_swa') ?? 1e4,
    }),
  },
};
