/** DeepSeek V3 and GLM-4 MoE: dense first layers, then experts under a sigmoid router, and a draft layer at the end. */

import { type Architecture, type Branch, branch } from '../architecture';
import type { Config } from '../config';
import { experts } from '../mixers/experts';
import { latentAttention, type LatentAttentionOptions } from '../mixers/latent-attention';
import type { Mixer } from '../mixers/mixer';
import { mlp } from '../mixers/mlp';
import { readGroupedRouter, SIGMOID_GATING } from '../mixers/router';
import { readRope, yarnGain } from '../rope';
import type { Scope } from '../scope';
import { type Family, float, partialRotaryOfGguf, type ReadKey } from './family';
import { decoder, LLAMA_DEFAULTS, llamaLayer, readMlp, rootScope } from './llama';

type Json = Record<string, unknown>;

const DEFAULTS = { ...LLAMA_DEFAULTS, n_shared_experts: 1, norm_topk_prob: true, first_k_dense_replace: 1 };

function isDense(config: Config, index: number): boolean {
  const listed = config.list('mlp_layer_types')[index];
  return listed ? listed === 'dense' : index < config.number('first_k_dense_replace');
}

function feedForward(config: Config, scope: Scope, index: number): Mixer {
  if (isDense(config, index)) return mlp(scope, readMlp(config));
  const expert = readMlp(config, 'hidden_act', 'moe_intermediate_size');
  const intermediateSize = expert.intermediateSize * config.number('n_shared_experts', 0);
  const shared = intermediateSize > 0 ? { path: 'shared_experts', intermediateSize } : undefined;
  return experts(scope, { router: readGroupedRouter(config), expert, shared });
}

/** The draft layer is stored as one more layer of the decoder. */
function withDraft(config: Config, branches: (layer: Scope, index: number) => Branch[]): Architecture {
  const root = rootScope(config);
  const base = decoder(config, root, branches);
  const { hiddenSize, layers, embedding } = base;
  const last = root.within(`model.layers.${layers.length}`, { layer: layers.length });
  const optional = [
    last.embedding('embed_tokens', 'nextn.embed_tokens', embedding.shape),
    last.linear('shared_head.head', 'nextn.shared_head_head', embedding.shape),
  ];
  const leading = layers.findIndex((_, index) => !isDense(config, index));
  return {
    ...base,
    draft: {
      isAnnounced: config.number('num_nextn_predict_layers', 0) > 0,
      layers: [{ prefix: last.prefix, branches: branches(last, layers.length) }],
      modules: [
        last.norm('enorm', 'nextn.enorm'),
        last.norm('hnorm', 'nextn.hnorm'),
        last.linear('eh_proj', 'nextn.eh_proj', { rows: hiddenSize, columns: 2 * hiddenSize }),
        last.norm('shared_head.norm', 'nextn.shared_head_norm'),
        ...optional,
      ],
      optional,
    },
    hyperparameters: {
      leading_dense_block_count: leading < 0 ? layers.length : leading,
      expert_shared_count: config.number('n_shared_experts', 0),
    },
  };
}

export const groupedRouterOfGguf = (read: ReadKey): Json => ({
  n_routed_experts: read('expert_count'),
  num_experts_per_tok: read('expert_used_count'),
  moe_intermediate_size: read('expert_feed_forward_length'),
  n_shared_experts: read('expert_shared_count'),
  n_group: read('expert_group_count') ?? 1,
  topk_group: read('expert_group_used_count') ?? 1,
  routed_scaling_factor: read('expert_weights_scale') ?? 1,
  norm_topk_prob: read('expert_weights_norm') ?? false,
});

function configOfGguf(read: ReadKey, common: Json): Json {
  const drafts = Number(read('nextn_predict_layers') ?? 0);
  return {
    ...groupedRouterOfGguf(read),
    num_hidden_layers: Number(common.num_hidden_layers) - drafts,
    num_nextn_predict_layers: drafts,
    first_k_dense_replace: read('leading_dense_block_count') ?? 0,
  };
}

export const glm4Moe: Family = {
  modelTypes: ['glm4_moe'],
  architecture(given) {
    const config = given.withDefaults({
      ...DEFAULTS,
      num_key_value_heads: 8,
      rms_norm_eps: 1e-5,
      max_position_embeddings: 131072,
      partial_rotary_factor: 0.5,
    });
    const layer = llamaLayer(config, {
      rope: { partial: true },
      attention: () => ({ qkNorm: config.flag('use_qk_norm') ? 'head' : undefined }),
      secondNorm: 'post_attention_norm',
      feedForward: (scope, index) => feedForward(config, scope, index),
    });
    return withDraft(config, layer);
  },
  gguf: {
    name: 'glm4moe',
    className: 'Glm4Moe',
    config: (read, common, hasTensor) => ({
      ...configOfGguf(read, common),
      ...partialRotaryOfGguf(read, common),
      use_qk_norm: hasTensor('blk.0.attn_q_norm.weight'),
      attention_bias: hasTensor('blk.0.attn_q.bias'),
    }),
  },
};

function readLatentAttention(config: Config): LatentAttentionOptions {
  const nopeDim = config.repeats('qk_nope_head_dim', 128);
  const ropeDim = config.repeats('qk_rope_head_dim', 64);
  if (ropeDim % 2 !== 0) throw config.refuse('qk_rope_head_dim', 'where an even number is needed');
  const rope = readRope(config, ropeDim);
  const gain = yarnGain(rope.settings.number('factor', 1), rope.settings.number('mscale_all_dim', 0));
  return {
    heads: config.repeats('num_attention_heads'),
    qLoraRank: config.has('q_lora_rank') ? config.count('q_lora_rank') : undefined,
    kvLoraRank: config.count('kv_lora_rank', 512),
    nopeDim,
    ropeDim,
    valueDim: config.repeats('v_head_dim', 128),
    rope,
    interleaves: config.flag('rope_interleave', true),
    scale: gain ** 2 / Math.sqrt(nopeDim + ropeDim),
  };
}

function latentLike(config: Config): Architecture {
  const options = readLatentAttention(config);
  const base = withDraft(config, (layer, index) => [
    branch(layer.norm('input_layernorm', 'attn_norm'), latentAttention(layer.within('self_attn'), options)),
    branch(
      layer.norm('post_attention_layernorm', 'ffn_norm'),
      feedForward(config, layer.within('mlp'), index),
    ),
  ]);
  const weight = options.rope.settings.optionalNumber('mscale_all_dim');
  return {
    ...base,
    hyperparameters: {
      ...base.hyperparameters,
      'rope.scaling.yarn_log_multiplier': float(weight && 0.1 * weight),
    },
  };
}

function latentConfigOfGguf(read: ReadKey, common: Json): Json {
  const ropeDim = Number(read('rope.dimension_count'));
  const weight =
    Number((10 * Number(read('rope.scaling.yarn_log_multiplier') ?? 0)).toPrecision(6)) || undefined;
  // As llama.cpp does, for files from before it had the key.
  const gating = read('expert_gating_func') ?? (common.vocab_size === 154880 ? SIGMOID_GATING : undefined);
  return {
    ...configOfGguf(read, common),
    // DeepSeek V2 has the same name in a GGUF, and a softmax router.
    ...(gating !== SIGMOID_GATING && { model_type: 'deepseek_v2', architectures: ['DeepseekV2ForCausalLM'] }),
    num_key_value_heads: common.num_attention_heads,
    head_dim: ropeDim,
    q_lora_rank: Number(read('attention.q_lora_rank')) || null,
    kv_lora_rank: read('attention.kv_lora_rank'),
    qk_rope_head_dim: ropeDim,
    qk_nope_head_dim: Number(read('attention.key_length_mla') ?? common.head_dim) - ropeDim,
    v_head_dim: read('attention.value_length_mla') ?? read('attention.value_length'),
    rope_scaling: common.rope_scaling && { ...common.rope_scaling, mscale: weight, mscale_all_dim: weight },
  };
}

export const deepseekV3: Family = {
  modelTypes: ['deepseek_v3', 'kimi_k2'],
  architecture: (config) =>
    latentLike(
      config.withDefaults({
        ...DEFAULTS,
        max_position_embeddings: 4096,
        first_k_dense_replace: 3,
        q_lora_rank: 1536,
        n_group: 8,
        topk_group: 4,
        routed_scaling_factor: 2.5,
      }),
    ),
  gguf: { name: 'deepseek2', className: 'DeepseekV3', config: latentConfigOfGguf },
};

export const glm4MoeLite: Family = {
  modelTypes: ['glm4_moe_lite'],
  architecture: (config) =>
    latentLike(
      config.withDefaults({
        ...DEFAULTS,
        rms_norm_eps: 1e-5,
        max_position_embeddings: 202752,
        q_lora_rank: 768,
        qk_nope_head_dim: 192,
        v_head_dim: 256,
        routed_scaling_factor: 1.8,
      }),
    ),
  gguf: deepseekV3.gguf,
};
