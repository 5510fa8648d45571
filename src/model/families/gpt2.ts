import { branch } from '../architecture';
import { attention } from '../mixers/attention';
import { mlp } from '../mixers/mlp';
import { Scope } from '../scope';
import { type Family, headFor, layersAt } from './family';

export const gpt2: Family = {
  modelTypes: ['gpt2'],
  architecture(given) {
    const config = given.withDefaults({
      activation_function: 'gelu_new',
      n_positions: 1024,
      vocab_size: 50257,
    });
    config.expect({ add_cross_attention: false });
    const hiddenSize = config.count('n_embd');
    const heads = config.count('n_head');
    const headDim = Math.floor(hiddenSize / heads);
    const scale = config.flag('scale_attn_weights', true) ? headDim ** -0.5 : 1;
    const vocabSize = config.count('vocab_size');
    const maxPositions = config.count('n_positions');

    const epsilon = config.number('layer_norm_epsilon', 1e-5);
    const root = new Scope({ hiddenSize, norm: { centred: true, epsilon, gainOffset: 0 } });
    const body = root.within('transformer', { isTransposed: true });
    const embedding = body.embedding('wte', 'token_embd', { rows: vocabSize, columns: hiddenSize });
    return {
      vocabSize,
      hiddenSize,
      maxPositions,
      embedding,
      positionTable: {
        module: body.embedding('wpe', 'position_embd', { rows: maxPositions, columns: hiddenSize }),
        offset: 0,
      },
      layers: layersAt(body, 'h', config.repeats('n_layer'), (layer, index) => [
        branch(
          layer.norm('ln_1', 'attn_norm'),
          attention(layer, {
            heads,
            kvHeads: heads,
            headDim,
            scale: config.flag('scale_attn_by_inverse_layer_idx') ? scale / (index + 1) : scale,
            fused: 'attn.c_attn',
            output: 'attn.c_proj',
          }),
        ),
        branch(
          layer.norm('ln_2', 'ffn_norm'),
          mlp(layer, {
            intermediateSize: config.count('n_inner', 4 * hiddenSize),
            activation: config.activation('activation_function'),
            names: { up: 'mlp.c_fc', down: 'mlp.c_proj' },
          }),
        ),
      ]),
      finalNorm: body.norm('ln_f', 'output_norm'),
      head: headFor(root, embedding, config.flag('tie_word_embeddings', true)),
    };
  },
  gguf: {
    name: 'gpt2',
    className: 'GPT2',
    config: (read, common) => ({
      architectures: ['GPT2LMHeadModel'],
      n_embd: common.hidden_size,
      n_head: common.num_attention_heads,
      n_layer: common.num_hidden_layers,
      n_inner: common.intermediate_size,
      n_positions: common.max_position_embeddings,
      layer_norm_epsilon: read('attention.layer_norm_epsilon'),
    }),
  },
};
