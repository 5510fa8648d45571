/** Llama, and the models that differ from it in a few details. */

import { type Architecture, type Branch, branch } from '../architecture';
import type { Config } from '../config';
import { attention, type AttentionOptions } from '../mixers/attention';
import type { Mixer } from '../mixers/mixer';
import { mlp, type MlpOptions } from '../mixers/mlp';
import { readRope, type RopeOptions, SCALINGS } from '../rope';
import { Scope } from '../scope';
import { type Family, headFor, layersAt, partialRotaryOfGguf, type ReadKey } from './family';

/** For what a config may leave out. */
export const LLAMA_DEFAULTS = {
  hidden_act: 'silu',
  rms_norm_eps: 1e-6,
  rope_theta: 10000,
  max_position_embeddings: 2048,
};

export const rootScope = (config: Config, gainOffset = 0): Scope =>
  new Scope({
    hiddenSize: config.count('hidden_size'),
    norm: { epsilon: config.number('rms_norm_eps'), gainOffset },
  });

/** Llama's embedding, final norm and head, around any layers. */
export function decoder(
  config: Config,
  root: Scope,
  branches: (layer: Scope, index: number) => Branch[],
  { embeddingPath = 'model.embed_tokens', normPath = 'model.norm', normKind = 'output_norm' } = {},
): Architecture {
  const { hiddenSize } = root;
  const layers = layersAt(root, 'model.layers', config.repeats('num_hidden_layers'), branches);
  const vocabSize = config.count('vocab_size');
  const embedding = root.embedding(embeddingPath, 'token_embd', {
    rows: vocabSize,
    columns: hiddenSize,
  });
  return {
    vocabSize,
    hiddenSize,
    maxPositions: config.count('max_position_embeddings'),
    embedding,
    layers,
    finalNorm: root.norm(normPath, normKind),
    head: headFor(root, embedding, config.flag('tie_word_embeddings')),
  };
}

export function readAttention(config: Config, rope?: RopeOptions): AttentionOptions {
  const hiddenSize = config.count('hidden_size');
  const heads = config.count('num_attention_heads');
  const kvHeads = config.count('num_key_value_heads', heads);
  if (heads % kvHeads !== 0)
    throw config.refuse('num_key_value_heads', `which does not divide the ${heads} heads`);
  const headDim = config.count('head_dim', Math.floor(hiddenSize / heads));
  return { heads, kvHeads, headDim, rope: readRope(config, headDim, rope) };
}

export const readMlp = (
  config: Config,
  activationKey = 'hidden_act',
  sizeKey = 'intermediate_size',
): MlpOptions => ({ intermediateSize: config.count(sizeKey), activation: config.activation(activationKey) });

/** A layer's sliding window, if it has one. `slides` answers for configs that do not list `layer_types`. */
export function windowAt(config: Config, index: number, slides: boolean): number | undefined {
  const type = config.layerType(index, ['full_attention', 'sliding_attention']);
  return (type ? type === 'sliding_attention' : slides) ? config.count('sliding_window') : undefined;
}

export interface Variation {
  rope?: RopeOptions;
  attention?: (index: number) => Partial<AttentionOptions>;
  feedForward?: (scope: Scope, index: number) => Mixer;
  feedForwardPath?: string;
  /** What a GGUF calls the norm before that. */
  secondNorm?: string;
  outputScale?: number;
}

export function llamaLike(given: Config, variation: Variation = {}): Architecture {
  const config = given.withDefaults(LLAMA_DEFAULTS);
  return decoder(config, rootScope(config), llamaLayer(config, variation));
}

export function llamaLayer(config: Config, variation: Variation): (layer: Scope, index: number) => Branch[] {
  const options = readAttention(config, variation.rope);
  const { feedForward = (scope) => mlp(scope, readMlp(config)), outputScale } = variation;
  const { feedForwardPath = 'mlp', secondNorm = 'ffn_norm' } = variation;
  return (layer, index) => [
    branch(
      layer.norm('input_layernorm', 'attn_norm'),
      attention(layer.within('self_attn'), { ...options, ...variation.attention?.(index) }),
      { outputScale },
    ),
    branch(
      layer.norm('post_attention_layernorm', secondNorm),
      feedForward(layer.within(feedForwardPath), index),
      { outputScale },
    ),
  ];
}

export const localExpertsOfGguf = (read: ReadKey): Record<string, unknown> => ({
  num_local_experts: read('expert_count'),
  num_experts_per_tok: read('expert_used_count'),
});

export const llama: Family = {
  modelTypes: ['llama'],
  architecture: (config) => llamaLike(config, { attention: () => ({ ggufInterleaves: true }) }),
  gguf: {
    name: 'llama',
    className: 'Llama',
    ropesAsFactors: ['llama3', 'longrope'],
    longRope: 'named',
    config: (read) =>
      read('expert_count')
        ? {
            model_type: 'mixtral',
            architectures: ['MixtralForCausalLM'],
            sliding_window: null,
            ...localExpertsOfGguf(read),
          }
        : {},
  },
};

export const mistral: Family = {
  modelTypes: ['mistral'],
  architecture(given) {
    const config = given.withDefaults({
      sliding_window: 4096,
      num_key_value_heads: 8,
      max_position_embeddings: 131072,
    });
    return llamaLike(config, {
      attention: (index) => ({
        window: windowAt(config, index, config.has('sliding_window')),
        ggufInterleaves: true,
      }),
    });
  },
  gguf: llama.gguf,
};

export const phi3: Family = {
  modelTypes: ['phi3'],
  architecture(given) {
    const config = given.withDefaults({
      ...LLAMA_DEFAULTS,
      rms_norm_eps: 1e-5,
      max_position_embeddings: 4096,
      original_max_position_embeddings: 4096,
    });
    const { longrope } = SCALINGS;
    return llamaLike(config, {
      // Its first releases had other names for LongRoPE.
      rope: {
        partial: true,
        scalings: { default: SCALINGS.default, longrope, su: longrope, yarn: longrope },
      },
      attention: (index) => ({
        fused: 'qkv_proj',
        window: windowAt(config, index, config.has('sliding_window')),
      }),
      feedForward: (scope) => mlp(scope, { ...readMlp(config), fused: 'gate_up_proj' }),
    });
  },
  gguf: {
    name: 'phi3',
    className: 'Phi3',
    longRope: 'implied',
    config: (read, common) => ({
      ...partialRotaryOfGguf(read, common),
      original_max_position_embeddings:
        read('rope.scaling.original_context_length') ?? common.max_position_embeddings,
      pad_token_id: null,
    }),
  },
};
