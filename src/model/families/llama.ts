/** Llama, and the models that differ from it in a few details. */

import type { Architecture, Layer, LayerModules, Mlp } from '../architecture';
import type { Config } from '../config';
import { readRope, type RopeOptions, SCALINGS } from '../rope';

export const gatedMlp = (prefix: string, width: number): Mlp => ({
  width,
  inputs: [`${prefix}.gate_proj`, `${prefix}.up_proj`],
  gated: true,
  output: `${prefix}.down_proj`,
});

export const HEAD_NORMS = { queryNorm: 'self_attn.q_norm', keyNorm: 'self_attn.k_norm' };

export interface Variation {
  /** For what a config may leave out, where it differs from Llama's. */
  defaults?: Record<string, unknown>;
  modules?: Partial<LayerModules>;
  rope?: RopeOptions;
  /** Precedes `model.` and `lm_head`, in a checkpoint that holds more than a decoder. */
  root?: string;
  /** Whether a layer has a sliding window, for configs that do not list `layer_types`. */
  slides?: (config: Config, index: number) => boolean;
  layer?: (config: Config, layer: Layer, index: number, slides: boolean) => Partial<Layer>;
}

const DEFAULTS = { hidden_act: 'silu', rms_norm_eps: 1e-6, rope_theta: 10000, max_position_embeddings: 2048 };

export function llamaLike(given: Config, variation: Variation = {}): Architecture {
  const config = given.withDefaults({ ...DEFAULTS, ...variation.defaults });
  const [width, heads] = [config.count('hidden_size'), config.count('num_attention_heads')];
  const keyValueHeads = config.count('num_key_value_heads', heads);
  if (heads % keyValueHeads !== 0)
    throw config.refuse('num_key_value_heads', `which does not divide the ${heads} heads`);
  const headDim = config.count('head_dim', Math.floor(width / heads));
  const rope = readRope(config, headDim, variation.rope);
  const { root = '' } = variation;

  const readLayer = (index: number): Layer => {
    const slides = variation.slides ? isSliding(config, index, variation.slides) : false;
    const layer: Layer = {
      prefix: `${root}model.layers.${index}.`,
      modules: {
        attentionNorm: 'input_layernorm',
        qkv: ['self_attn.q_proj', 'self_attn.k_proj', 'self_attn.v_proj'],
        output: 'self_attn.o_proj',
        mlpNorm: 'post_attention_layernorm',
        ...variation.modules,
      },
      attention: {
        headDim,
        scale: headDim ** -0.5,
        window: slides ? config.count('sliding_window') : undefined,
      },
      rope,
      mlp: gatedMlp('mlp', config.count('intermediate_size')),
    };
    return { ...layer, ...variation.layer?.(config, layer, index, slides) };
  };

  const embedding = `${root}model.embed_tokens`;
  return {
    vocabulary: config.count('vocab_size'),
    width,
    heads,
    keyValueHeads,
    positions: config.count('max_position_embeddings'),
    norm: { centred: false, epsilon: config.number('rms_norm_eps'), gainOffset: 0, afterResidual: false },
    activation: config.activation('hidden_act'),
    embedding: { module: embedding, width, scale: 1 },
    layers: config.times('num_hidden_layers', readLayer),
    finalNorm: `${root}model.norm`,
    head: config.flag('tie_word_embeddings') ? embedding : `${root}lm_head`,
  };
}

function isSliding(config: Config, index: number, byRule: NonNullable<Variation['slides']>): boolean {
  if (!config.has('layer_types')) return byRule(config, index);
  const type = config.list('layer_types')[index];
  if (type === 'sliding_attention' || type === 'full_attention') return type === 'sliding_attention';
  throw config.refuse(
    'layer_types',
    `and layer ${index} is neither "full_attention" nor "sliding_attention"`,
  );
}

const hasWindow = (config: Config): boolean => config.has('sliding_window');

export const mistral = (config: Config): Architecture =>
  llamaLike(config, {
    defaults: { sliding_window: 4096, num_key_value_heads: 8, max_position_embeddings: 131072 },
    slides: hasWindow,
  });

export const phi3 = (config: Config): Architecture =>
  llamaLike(config, {
    defaults: { rms_norm_eps: 1e-5, max_position_embeddings: 4096, original_max_position_embeddings: 4096 },
    modules: { qkv: ['self_attn.qkv_proj'] },
    // Its first releases had other names for LongRoPE.
    rope: {
      partial: true,
      scalings: {
        default: SCALINGS.default,
        longrope: SCALINGS.longrope,
        su: SCALINGS.longrope,
        yarn: SCALINGS.longrope,
      },
    },
    slides: hasWindow,
    layer: (_, { mlp }) => ({ mlp: { ...mlp, inputs: ['mlp.gate_up_proj'] } }),
  });
