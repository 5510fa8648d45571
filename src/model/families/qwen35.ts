/** Qwen3.5, dense and MoE, and Qwen3-Next: three layers of Gated DeltaNet to each of gated attention, and a draft layer. */

import { type Architecture, type Branch, branch } from '../architecture';
import type { Config } from '../config';
import { attention } from '../mixers/attention';
import { experts } from '../mixers/experts';
import { gatedDeltaNet, type GatedDeltaNetOptions } from '../mixers/gated-delta-net';
import type { Mixer } from '../mixers/mixer';
import { mlp } from '../mixers/mlp';
import type { Scope } from '../scope';
import { type Family, layersAt, partialRotaryOfGguf, type ReadKey } from './family';
import { decoder, LLAMA_DEFAULTS, readAttention, readMlp, rootScope } from './llama';
import { expertsOfGguf, isSparse, readExperts } from './qwen';
import { MROPE, ropeOfGguf, sectionsOf } from './qwen-vl';

const DEFAULTS = {
  ...LLAMA_DEFAULTS,
  vocab_size: 248320,
  max_position_embeddings: 32768,
  head_dim: 256,
  partial_rotary_factor: 0.25,
  full_attention_interval: 4,
  linear_conv_kernel_dim: 4,
  linear_key_head_dim: 128,
  linear_value_head_dim: 128,
  linear_num_key_heads: 16,
  linear_num_value_heads: 32,
};

const USUAL_SECTIONS = [11, 11, 10];

function qwen35Like(
  config: Config,
  feedForward: (scope: Scope, index: number) => Mixer,
  isFused = false,
): Architecture {
  const options = readAttention(config, { ...MROPE, partial: true });
  const isFull = (index: number): boolean => {
    const type = config.layerType(index, ['full_attention', 'linear_attention']);
    return type ? type === 'full_attention' : (index + 1) % config.count('full_attention_interval') === 0;
  };
  const branches = (layer: Scope, index: number, attends: boolean): Branch[] => [
    branch(
      layer.norm('input_layernorm', 'attn_norm'),
      attends
        ? attention(layer.within('self_attn'), { ...options, qkNorm: 'head', outputGate: true })
        : gatedDeltaNet(layer.within('linear_attn'), { ...readDeltaNet(config), isFused }),
    ),
    branch(
      layer.norm('post_attention_layernorm', 'post_attention_norm'),
      feedForward(layer.within('mlp'), index),
    ),
  ];

  const root = rootScope(config, 1);
  const base = decoder(config, root, (layer, index) => branches(layer, index, isFull(index)));
  const { hiddenSize, layers } = base;
  const mtp = root.within('mtp', { layer: layers.length });
  const isAnnounced = config.number('mtp_num_hidden_layers', 0) > 0;
  const draftCount = isAnnounced ? config.repeats('mtp_num_hidden_layers') : 1;

  return {
    ...base,
    draft: {
      isAnnounced,
      layers: layersAt(
        mtp,
        'layers',
        draftCount,
        (layer) => branches(layer, layers.length - 1, true),
        layers.length,
      ),
      modules: [
        mtp.norm('pre_fc_norm_embedding', 'nextn.enorm'),
        mtp.norm('pre_fc_norm_hidden', 'nextn.hnorm'),
        mtp.linear('fc', 'nextn.eh_proj', { rows: hiddenSize, columns: 2 * hiddenSize }),
        mtp.norm('norm', 'nextn.shared_head_norm'),
      ],
    },
    hyperparameters: {
      full_attention_interval: layers.findIndex((_, index) => isFull(index)) + 1 || layers.length + 1,
      'rope.dimension_sections': isFused ? undefined : sectionsOf(options.rope, USUAL_SECTIONS),
    },
  };
}

function readDeltaNet(config: Config): GatedDeltaNetOptions {
  const keyHeads = config.repeats('linear_num_key_heads');
  const valueHeads = config.repeats('linear_num_value_heads');
  if (valueHeads % keyHeads !== 0)
    throw config.refuse('linear_num_key_heads', `which does not divide the ${valueHeads} value heads`);
  return {
    keyHeads,
    valueHeads,
    keyDim: config.repeats('linear_key_head_dim'),
    valueDim: config.repeats('linear_value_head_dim'),
    taps: config.repeats('linear_conv_kernel_dim'),
    activation: config.activation('hidden_act'),
  };
}

function configOfGguf(read: ReadKey, common: Record<string, unknown>): Record<string, unknown> {
  const drafts = Number(read('nextn_predict_layers') ?? 0);

  return {
    num_hidden_layers: Number(common.num_hidden_layers) - drafts,
    mtp_num_hidden_layers: drafts,
    full_attention_interval: read('full_attention_interval'),
    linear_conv_kernel_dim: read('ssm.conv_kernel'),
    linear_key_head_dim: read('ssm.state_size'),
    linear_value_head_dim: read('ssm.state_size'),
    linear_num_key_heads: read('ssm.group_count'),
    linear_num_value_heads: read('ssm.time_step_rank'),
    ...ropeOfGguf(read, common, partialRotaryOfGguf(read, common)),
  };
}

export const qwen35: Family = {
  modelTypes: ['qwen3_5_text', 'qwen3_5'],
  architecture(given) {
    const config = given.withDefaults({ ...DEFAULTS, num_key_value_heads: 4 });
    return qwen35Like(config, (scope) => mlp(scope, readMlp(config)));
  },
  gguf: { name: 'qwen35', className: 'Qwen3_5', config: configOfGguf },
};

const withSharedExpert = (scope: Scope, config: Config, renormalize: boolean): Mixer =>
  experts(scope, {
    ...readExperts(config, renormalize),
    shared: {
      path: 'shared_expert',
      gate: 'shared_expert_gate',
      intermediateSize: config.count('shared_expert_intermediate_size'),
    },
  });

const moeConfigOfGguf = (read: ReadKey, common: Record<string, unknown>): Record<string, unknown> => ({
  ...configOfGguf(read, common),
  ...expertsOfGguf(read),
  shared_expert_intermediate_size: read('expert_shared_feed_forward_length'),
});

export const qwen35Moe: Family = {
  modelTypes: ['qwen3_5_moe_text', 'qwen3_5_moe'],
  architecture(given) {
    const config = given.withDefaults({ ...DEFAULTS, num_key_value_heads: 2 });
    return qwen35Like(config, (scope) => withSharedExpert(scope, config, true));
  },
  gguf: { name: 'qwen35moe', className: 'Qwen3_5Moe', config: moeConfigOfGguf },
};

export const qwen3Next: Family = {
  modelTypes: ['qwen3_next'],
  architecture(given) {
    const config = given.withDefaults({
      ...DEFAULTS,
      vocab_size: 151936,
      num_key_value_heads: 2,
      norm_topk_prob: true,
    });
    const feedForward = (scope: Scope, index: number): Mixer =>
      isSparse(config, index)
        ? withSharedExpert(scope, config, config.flag('norm_topk_prob'))
        : mlp(scope, readMlp(config));
    return qwen35Like(config, feedForward, true);
  },
  gguf: { name: 'qwen3next', className: 'Qwen3Next', config: moeConfigOfGguf },
};
