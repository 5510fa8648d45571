/** Nemotron-H and Nemotron 3 Nano. A layer has one mixer: Mamba-2, attention without RoPE, an MLP, or experts. */

import { itemAt } from '../../protocol/lists';
import { type Architecture, branch } from '../architecture';
import type { Config } from '../config';
import { attention } from '../mixers/attention';
import { experts } from '../mixers/experts';
import { mamba2, type Mamba2Options } from '../mixers/mamba2';
import type { Mixer } from '../mixers/mixer';
import { mlp, type MlpOptions } from '../mixers/mlp';
import { readGroupedRouter } from '../mixers/router';
import type { Scope } from '../scope';
import { groupedRouterOfGguf } from './deepseek';
import { type Family, float, perLayer, type ReadKey, readPerLayer } from './family';
import { decoder, LLAMA_DEFAULTS, readAttention, rootScope } from './llama';

type Json = Record<string, unknown>;

const DEFAULTS = {
  ...LLAMA_DEFAULTS,
  num_key_value_heads: 8,
  head_dim: 128,
  max_position_embeddings: 4096,
  rms_norm_eps: 1e-5,
  mlp_hidden_act: 'relu2',
  mamba_hidden_act: 'silu',
  norm_topk_prob: true,
};
const ALIASES = {
  rms_norm_eps: 'layer_norm_epsilon',
  head_dim: 'attention_head_dim',
  n_groups: 'mamba_n_groups',
  conv_kernel: 'mamba_d_conv',
  time_step_min: 'mamba_dt_min',
  use_conv_bias: 'mamba_conv_bias',
};

/** By the letters of `hybrid_override_pattern`. */
const MIXERS: Record<string, (scope: Scope, config: Config) => Mixer> = {
  M: (scope, config) => mamba2(scope, readMamba(config)),
  '*': (scope, config) => attention(scope, { ...readAttention(config), rope: undefined }),
  '-': (scope, config) => mlp(scope, readUngated(config, 'intermediate_size')),
  E: (scope, config) =>
    experts(scope, {
      router: readGroupedRouter(config),
      expert: readUngated(config, 'moe_intermediate_size'),
      shared: {
        path: 'shared_experts',
        intermediateSize: config.count('moe_shared_expert_intermediate_size'),
      },
    }),
};
const LETTERS = new Map<unknown, string>(
  Object.entries({
    mamba: 'M',
    linear_attention: 'M',
    attention: '*',
    full_attention: '*',
    mlp: '-',
    moe: 'E',
  }),
);

function mixersOf(config: Config): (typeof MIXERS)[string][] {
  const key = config.has('layers_block_type') ? 'layers_block_type' : 'hybrid_override_pattern';
  const pattern = config.raw(key);
  const letters =
    typeof pattern === 'string' ? pattern.split('') : config.list(key).map((type) => LETTERS.get(type));
  return letters.map((letter = '', index) => {
    const mixer = MIXERS[letter];
    if (!mixer) throw config.refuse(key, `and Quantlens does not know the kind of layer ${index}`);
    return mixer;
  });
}

const readUngated = (config: Config, sizeKey: string): MlpOptions => ({
  intermediateSize: config.count(sizeKey),
  activation: config.raw('mlp_hidden_act') === 'relu2' ? 'relu2' : config.activation('mlp_hidden_act'),
  names: { up: 'up_proj', down: 'down_proj' },
});

function readMamba(config: Config): Mamba2Options {
  const heads = config.repeats('mamba_num_heads', 128);
  const groups = config.count('n_groups', 8);
  if (heads % groups !== 0) throw config.refuse('n_groups', `which does not divide the ${heads} heads`);
  return {
    heads,
    groups,
    headDim: config.repeats('mamba_head_dim', 64),
    stateSize: config.repeats('ssm_state_size', 128),
    taps: config.repeats('conv_kernel', 4),
    hasConvBias: config.flag('use_conv_bias', true),
    activation: config.activation('mamba_hidden_act'),
    leastTimeStep: config.number('time_step_min', 0.001),
  };
}

function architecture(given: Config): Architecture {
  const mixers = mixersOf(given);
  const config = given
    .withDefaults(DEFAULTS)
    .withAliases(ALIASES)
    .withValues({ num_hidden_layers: mixers.length });
  config.expect({ moe_latent_size: null });
  const base = decoder(
    config,
    rootScope(config),
    (layer, index) => [
      branch(layer.norm('norm', 'attn_norm'), itemAt(mixers, index)(layer.within('mixer'), config)),
    ],
    { embeddingPath: 'model.embeddings', normPath: 'model.norm_f' },
  );
  return {
    ...base,
    // llama.cpp tells the kinds of layer apart by which of the two lists has a zero.
    hyperparameters: {
      'attention.head_count_kv': perLayer(base.layers, 'attention.head_count_kv'),
      feed_forward_length: perLayer(base.layers, 'feed_forward_length'),
      'attention.layer_norm_epsilon': float(config.number('rms_norm_eps')),
      'rope.scaling.finetuned': false,
    },
  };
}

function configOfGguf(read: ReadKey, common: Json, hasTensor: (name: string) => boolean): Json {
  const kvHeads = readPerLayer(read, 'attention.head_count_kv');
  const widths = readPerLayer(read, 'feed_forward_length');
  const feedForward = read('expert_count') ? 'E' : '-';
  const letters = widths.map((width, layer) => (width > 0 ? feedForward : kvHeads[layer] ? '*' : 'M'));
  const heads = Number(read('ssm.time_step_rank'));
  return {
    ...(feedForward === 'E' && groupedRouterOfGguf(read)),
    hybrid_override_pattern: letters
      .slice(0, letters.length - Number(read('nextn_predict_layers') ?? 0))
      .join(''),
    num_key_value_heads: Math.max(...kvHeads),
    intermediate_size: Math.max(...widths),
    moe_shared_expert_intermediate_size: read('expert_shared_feed_forward_length'),
    moe_latent_size: read('moe_latent_size'),
    layer_norm_epsilon: common.rms_norm_eps,
    mamba_num_heads: heads,
    mamba_head_dim: Number(read('ssm.inner_size')) / heads,
    n_groups: read('ssm.group_count'),
    ssm_state_size: read('ssm.state_size'),
    conv_kernel: read('ssm.conv_kernel'),
    use_conv_bias: hasTensor(`blk.${letters.indexOf('M')}.ssm_conv1d.bias`),
  };
}

export const nemotronH: Family = {
  modelTypes: ['nemotron_h'],
  architecture,
  gguf: {
    name: 'nemotron_h',
    nameWithExperts: 'nemotron_h_moe',
    className: 'NemotronH',
    config: configOfGguf,
  },
};
