import type { Architecture } from '../architecture';
import type { Config } from '../config';

const ROOT = 'model.decoder.';

export function opt(given: Config): Architecture {
  const config = given.withDefaults({
    activation_function: 'relu',
    max_position_embeddings: 2048,
    vocab_size: 50272,
  });
  config.expect({ layer_norm_elementwise_affine: true });
  const [width, heads] = [config.count('hidden_size'), config.count('num_attention_heads')];
  const headDim = Math.floor(width / heads);
  const normFirst = config.flag('do_layer_norm_before', true);
  const embedding = {
    module: `${ROOT}embed_tokens`,
    width: config.count('word_embed_proj_dim', width),
    scale: 1,
  };
  return {
    vocabulary: config.count('vocab_size'),
    width,
    heads,
    keyValueHeads: heads,
    positions: config.count('max_position_embeddings'),
    norm: { centred: true, epsilon: 1e-5, gainOffset: 0, afterResidual: !normFirst },
    activation: config.activation('activation_function'),
    embedding,
    positionTable: { module: `${ROOT}embed_positions`, offset: 2 },
    projections:
      embedding.width === width ? undefined : { input: `${ROOT}project_in`, output: `${ROOT}project_out` },
    layers: config.times('num_hidden_layers', (index) => ({
      prefix: `${ROOT}layers.${index}.`,
      modules: {
        attentionNorm: 'self_attn_layer_norm',
        qkv: ['self_attn.q_proj', 'self_attn.k_proj', 'self_attn.v_proj'],
        output: 'self_attn.out_proj',
        mlpNorm: 'final_layer_norm',
      },
      attention: { headDim, scale: headDim ** -0.5 },
      mlp: { width: config.count('ffn_dim'), inputs: ['fc1'], gated: false, output: 'fc2' },
    })),
    finalNorm: normFirst && !config.flag('_remove_final_layer_norm') ? `${ROOT}final_layer_norm` : undefined,
    head: config.flag('tie_word_embeddings', true) ? embedding.module : 'lm_head',
  };
}
