/**
 * Gemma 4. Its layers of full attention have wider heads. The large one has experts beside each MLP, and the small
 * ones have an embedding for each layer, and last layers that borrow their keys and values.
 */

import { range } from 'd3-array';

import { itemAt } from '../../protocol/lists';
import { type Architecture, branch, type Branch } from '../architecture';
import type { Config } from '../config';
import { attention, type AttentionOptions } from '../mixers/attention';
import { experts } from '../mixers/experts';
import type { Hyperparameters, Mixer } from '../mixers/mixer';
import { mlp } from '../mixers/mlp';
import { perLayerGate, perLayerInputs } from '../mixers/per-layer-input';
import { readChoice } from '../mixers/router';
import type { Scope } from '../scope';
import { type Slot, StateLayout } from '../state';
import { type Family, float, perLayer, type ReadKey, readPerLayer } from './family';
import { decoder, LLAMA_DEFAULTS, readAttention, readMlp, rootScope } from './llama';

type Json = Record<string, unknown>;

const DEFAULTS = {
  ...LLAMA_DEFAULTS,
  vocab_size: 262144,
  hidden_activation: 'gelu_pytorch_tanh',
  num_attention_heads: 8,
  num_key_value_heads: 4,
  head_dim: 256,
  global_head_dim: 512,
  max_position_embeddings: 131072,
  sliding_window: 512,
  tie_word_embeddings: true,
  bos_token_id: 2,
  hidden_size_per_layer_input: 256,
  rope_parameters: {
    sliding_attention: { rope_type: 'default', rope_theta: 1e4 },
    full_attention: { rope_type: 'proportional', partial_rotary_factor: 0.25, rope_theta: 1e6 },
  },
};

function architecture(given: Config): Architecture {
  const config = given.withDefaults(DEFAULTS);
  if (config.raw('use_bidirectional_attention') === 'all')
    throw config.refuse('use_bidirectional_attention', 'which Quantlens does not implement');
  const root = rootScope(config);
  const depth = config.repeats('num_hidden_layers');
  const layout = new StateLayout(root.hiddenSize);
  const inputWidth = config.number('hidden_size_per_layer_input', 0);
  const inputs = inputWidth > 0 ? layout.reserve(depth * inputWidth) : undefined;
  const mlpOutput = config.flag('enable_moe_block') ? layout.reserve(root.hiddenSize) : undefined;
  const attentions = withBorrowing(
    range(depth).map((index) => attentionAt(config, index)),
    config,
    layout,
  );

  const base = decoder(config, root, (layer, index) => {
    const options = itemAt(attentions, index);
    const sizes = readMlp(config, 'hidden_activation');
    const isWide = options.borrows && config.flag('use_double_wide_mlp');
    const dense = mlp(layer.within('mlp'), {
      ...sizes,
      intermediateSize: sizes.intermediateSize * (isWide ? 2 : 1),
    });
    const branches = [
      branch(layer.norm('input_layernorm', 'attn_norm'), attention(layer.within('self_attn'), options), {
        outputNorm: layer.norm('post_attention_layernorm', 'post_attention_norm'),
      }),
      ...feedForward(config, layer, dense, mlpOutput),
    ];
    if (inputs) {
      const own = { start: inputs.start + index * inputWidth, width: inputWidth };
      const outputNorm = layer.norm('post_per_layer_input_norm', 'post_norm');
      branches.push(
        branch(undefined, perLayerGate(layer, own, config.activation('hidden_activation')), { outputNorm }),
      );
    }
    const streamScale = layer.parameter('layer_scalar', 'layer_output_scale.weight', [1]);
    return branches.with(-1, { ...itemAt(branches, branches.length - 1), streamScale });
  });
  const logitCap = config.optionalNumber('final_logit_softcapping');
  return {
    ...base,
    stateWidth: layout.width,
    embeddingScale: Math.sqrt(base.hiddenSize),
    perLayerInputs:
      inputs &&
      perLayerInputs(root, config.count('vocab_size_per_layer_input', base.vocabSize), inputs, inputWidth),
    logitCap,
    bos: config.number('bos_token_id'),
    hyperparameters: {
      ...describeAttention(attentions),
      feed_forward_length: perLayer(base.layers, 'feed_forward_length'),
      embedding_length_per_layer_input: inputWidth,
      final_logit_softcapping: float(logitCap ?? 0),
    },
  };
}

function attentionAt(config: Config, index: number): AttentionOptions {
  const listed = config.layerType(index, ['full_attention', 'sliding_attention']);
  const isLast = index === config.count('num_hidden_layers') - 1;
  const slides = !isLast && (listed ? listed === 'sliding_attention' : (index + 1) % 6 !== 0);
  const keysAreValues = !slides && config.flag('attention_k_eq_v');
  const settings = config.section('rope_parameters').section(slides ? 'sliding_attention' : 'full_attention');
  return {
    ...readAttention(config.withValues(headsAt(config, index, slides, keysAreValues)), { settings }),
    scale: 1,
    qkNorm: 'head',
    valueNorm: config.number('rms_norm_eps'),
    keysAreValues,
    window: slides ? config.count('sliding_window') : undefined,
  };
}

/** A release has two keys for the layers of full attention, and transformers saves a list of the layers that differ. */
function headsAt(config: Config, index: number, slides: boolean, keysAreValues: boolean): Json {
  if (config.has('per_layer_config')) {
    const byLayer = config.section('per_layer_config');
    const own = byLayer.section(byLayer.keys.find((key) => Number(key) === index) ?? '');
    const unknown = own.keys.find((key) => key !== 'head_dim' && key !== 'num_key_value_heads');
    if (unknown) throw own.refuse(unknown, 'which Quantlens does not let differ between layers');
    return Object.fromEntries(own.keys.map((key) => [key, own.count(key)]));
  }
  if (slides) return {};
  const hasOwnCount = keysAreValues && config.has('num_global_key_value_heads');
  return {
    head_dim: config.count('global_head_dim'),
    ...(hasOwnCount && { num_key_value_heads: config.count('num_global_key_value_heads') }),
  };
}

/** Each of the last layers borrows from the last one before them all that has its kind of attention. */
function withBorrowing(
  attentions: AttentionOptions[],
  config: Config,
  layout: StateLayout,
): AttentionOptions[] {
  const owners = attentions.slice(
    0,
    Math.max(0, attentions.length - config.number('num_kv_shared_layers', 0)),
  );
  const slots = new Map<AttentionOptions, Slot>();
  const borrowers = attentions.slice(owners.length).map((own) => {
    const lender = owners.findLast(({ window }) => window === own.window);
    if (!lender)
      throw config.refuse(
        'num_kv_shared_layers',
        'which leaves a layer with none of its kind to borrow from',
      );
    const slot = slots.get(lender) ?? layout.reserve(2 * lender.kvHeads * lender.headDim);
    slots.set(lender, slot);
    return { ...own, borrows: slot };
  });
  return [...owners.map((own) => ({ ...own, lends: slots.get(own) })), ...borrowers];
}

/** With experts, the MLP's output waits for theirs in `slot`. */
function feedForward(config: Config, layer: Scope, dense: Mixer, slot?: Slot): Branch[] {
  const before = layer.norm('pre_feedforward_layernorm', 'ffn_norm');
  const after = layer.norm('post_feedforward_layernorm', 'post_ffw_norm');
  if (!slot) return [branch(before, dense, { outputNorm: after })];
  const mixture = experts(layer, {
    router: {
      ...readChoice(config, 'num_experts', 'top_k_experts'),
      renormalize: true,
      path: 'router.proj',
      gains: { inputs: 'router.scale', experts: 'router.per_expert_scale', epsilon: before.epsilon },
    },
    expert: readMlp(
      config.withAliases({ moe_intermediate_size: 'expert_intermediate_size' }),
      'hidden_activation',
      'moe_intermediate_size',
    ),
    norm: layer.norm('pre_feedforward_layernorm_2', 'pre_ffw_norm_2'),
  });
  return [
    branch(before, dense, {
      outputNorm: layer.norm('post_feedforward_layernorm_1', 'post_ffw_norm_1'),
      waitsIn: slot,
    }),
    branch(undefined, mixture, {
      outputNorm: layer.norm('post_feedforward_layernorm_2', 'post_ffw_norm_2'),
      collects: { slot, norm: after },
    }),
  ];
}

function describeAttention(attentions: AttentionOptions[]): Hyperparameters {
  const full = itemAt(attentions, attentions.length - 1);
  const sliding = attentions.find(({ window }) => window) ?? full;
  return {
    'attention.head_count_kv': Int32Array.from(attentions, ({ kvHeads }) => kvHeads),
    'attention.key_length': full.headDim,
    'attention.value_length': full.headDim,
    'attention.key_length_swa': sliding.headDim,
    'attention.value_length_swa': sliding.headDim,
    'attention.sliding_window': sliding.window ?? DEFAULTS.sliding_window,
    'attention.sliding_window_pattern': { flags: attentions.map(({ window }) => !!window) },
    'attention.shared_kv_layers': attentions.filter(({ borrows }) => borrows).length,
    'rope.dimension_count_swa': sliding.headDim,
    'rope.freq_base_swa': float(sliding.rope?.basis.theta),
  };
}

function configOfGguf(read: ReadKey, common: Json, hasTensor: (name: string) => boolean): Json {
  const slides = readPerLayer(read, 'attention.sliding_window_pattern');
  const kvHeads = readPerLayer(read, 'attention.head_count_kv');
  const widths = readPerLayer(read, 'feed_forward_length');
  const firstFull = slides.indexOf(0);
  // A pair that does not turn has a huge factor.
  const { short_factor: factors = [1] } = (common.rope_scaling ?? {}) as { short_factor?: number[] };
  const turning = factors.filter((factor) => factor === factors[0]).length;
  return {
    hidden_activation: 'gelu_pytorch_tanh',
    layer_types: slides.map((own) => (own ? 'sliding_attention' : 'full_attention')),
    sliding_window: read('attention.sliding_window'),
    head_dim: read('attention.key_length_swa'),
    global_head_dim: common.head_dim,
    num_key_value_heads: kvHeads[0],
    num_global_key_value_heads: kvHeads[firstFull],
    attention_k_eq_v: !hasTensor(`blk.${firstFull}.attn_v.weight`),
    num_kv_shared_layers: read('attention.shared_kv_layers') ?? 0,
    intermediate_size: widths[0],
    use_double_wide_mlp: widths.at(-1) !== widths[0],
    hidden_size_per_layer_input: read('embedding_length_per_layer_input'),
    vocab_size_per_layer_input: common.vocab_size,
    final_logit_softcapping: Number(read('final_logit_softcapping')) || null,
    enable_moe_block: hasTensor('blk.0.ffn_gate_inp.weight'),
    num_experts: read('expert_count'),
    top_k_experts: read('expert_used_count'),
    moe_intermediate_size: read('expert_feed_forward_length'),
    rope_theta: undefined,
    rope_scaling: undefined,
    rope_parameters: {
      sliding_attention: { rope_type: 'default', rope_theta: read('rope.freq_base_swa') ?? 1e4 },
      full_attention: {
        rope_type: 'proportional',
        rope_theta: common.rope_theta,
        partial_rotary_factor: turning / factors.length,
        factor: factors[0] === 1 ? undefined : factors[0],
      },
    },
  };
}

export const gemma4: Family = {
  modelTypes: ['gemma4_text', 'gemma4'],
  architecture,
  stacking: { isRequired: true },
  gguf: { name: 'gemma4', className: 'Gemma4', ropesAsFactors: ['proportional'], config: configOfGguf },
};
