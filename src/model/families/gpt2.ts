import type { Architecture } from '../architecture';
import type { Config } from '../config';

export function gpt2(given: Config): Architecture {
  const config = given.withDefaults({
    activation_function: 'gelu_new',
    n_positions: 1024,
    vocab_size: 50257,
  });
  config.expect({ add_cross_attention: false });
  const [width, heads] = [config.count('n_embd'), config.count('n_head')];
  const headDim = Math.floor(width / heads);
  const scale = config.flag('scale_attn_weights', true) ? headDim ** -0.5 : 1;
  const embedding = 'transformer.wte';
  return {
    vocabulary: config.count('vocab_size'),
    width,
    heads,
    keyValueHeads: heads,
    positions: config.count('n_positions'),
    norm: {
      centred: true,
      epsilon: config.number('layer_norm_epsilon', 1e-5),
      gainOffset: 0,
      afterResidual: false,
    },
    activation: config.activation('activation_function'),
    embedding: { module: embedding, width, scale: 1 },
    positionTable: { module: 'transformer.wpe', offset: 0 },
    layers: config.times('n_layer', (index) => ({
      prefix: `transformer.h.${index}.`,
      modules: { attentionNorm: 'ln_1', qkv: ['attn.c_attn'], output: 'attn.c_proj', mlpNorm: 'ln_2' },
      attention: {
        headDim,
        scale: config.flag('scale_attn_by_inverse_layer_idx') ? scale / (index + 1) : scale,
      },
      mlp: {
        width: config.count('n_inner', 4 * width),
        inputs: ['mlp.c_fc'],
        gated: false,
        output: 'mlp.c_proj',
      },
    })),
    finalNorm: 'transformer.ln_f',
    head: config.flag('tie_word_embeddings', true) ? embedding : 'lm_head',
  };
}
