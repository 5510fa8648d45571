/** LFM2: most layers have a gated short convolution in place of attention. */

import { branch } from '../architecture';
import type { Config } from '../config';
import { attention } from '../mixers/attention';
import { mlp, NUMBERED_NAMES } from '../mixers/mlp';
import { shortConvolution } from '../mixers/short-convolution';
import { type Family, perLayer, readPerLayer } from './family';
import { decoder, readAttention, rootScope } from './llama';

const DEFAULTS = {
  num_key_value_heads: 8,
  max_position_embeddings: 128000,
  rms_norm_eps: 1e-5,
  rope_theta: 1e6,
  tie_word_embeddings: true,
  block_ffn_dim_multiplier: 1,
};
const ALIASES = {
  rms_norm_eps: 'norm_eps',
  tie_word_embeddings: 'tie_embedding',
  intermediate_size: 'block_ff_dim',
};

/** The config gives the width of an MLP without a gate that has as many weights. */
function intermediateSizeOf(config: Config): number {
  const stated = config.count('intermediate_size');
  if (!config.flag('block_auto_adjust_ff_dim', true)) return stated;
  const gated = Math.floor((2 * stated) / 3);
  if (!config.has('block_ffn_dim_multiplier')) return gated;
  const multiple = config.count('block_multiple_of', 256);
  return multiple * Math.ceil(Math.floor(gated * config.number('block_ffn_dim_multiplier')) / multiple);
}

function attends(config: Config, index: number): boolean {
  const type = config.layerType(index, ['full_attention', 'conv']);
  if (type) return type === 'full_attention';
  return !config.has('full_attn_idxs') || config.list('full_attn_idxs').includes(index);
}

export const lfm2: Family = {
  modelTypes: ['lfm2'],
  architecture(given) {
    const config = given.withDefaults(DEFAULTS).withAliases(ALIASES);
    config.expect({ conv_bias: false });
    const options = {
      ...readAttention(config),
      output: 'out_proj',
      qkNorm: 'head',
      qkNormNames: { q: 'q_layernorm', k: 'k_layernorm' },
    } as const;
    const feedForward = {
      intermediateSize: intermediateSizeOf(config),
      activation: 'silu',
      names: NUMBERED_NAMES,
    } as const;
    const base = decoder(
      config,
      rootScope(config),
      (layer, index) => [
        branch(
          layer.norm('operator_norm', 'attn_norm'),
          attends(config, index)
            ? attention(layer.within('self_attn'), options)
            : shortConvolution(layer.within('conv'), config.repeats('conv_L_cache', 3)),
        ),
        branch(layer.norm('ffn_norm', 'ffn_norm'), mlp(layer.within('feed_forward'), feedForward)),
      ],
      { normPath: 'model.embedding_norm', normKind: 'token_embd_norm' },
    );
    return {
      ...base,
      hyperparameters: { 'attention.head_count_kv': perLayer(base.layers, 'attention.head_count_kv') },
    };
  },
  gguf: {
    name: 'lfm2',
    className: 'Lfm2',
    config(read, common) {
      const kvHeads = readPerLayer(read, 'attention.head_count_kv');
      return {
        layer_types: kvHeads.map((count) => (count > 0 ? 'full_attention' : 'conv')),
        num_key_value_heads: Math.max(...kvHeads),
        norm_eps: common.rms_norm_eps,
        conv_L_cache: read('shortconv.l_cache'),
        block_auto_adjust_ff_dim: false,
      };
    },
  },
};
