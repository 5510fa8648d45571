import { branch } from '../architecture';
import { attention } from '../mixers/attention';
import { mlp } from '../mixers/mlp';
import { Scope } from '../scope';
import { type Family, headFor, layersAt } from './family';

/** The rows of its position table that no position uses. */
const POSITION_OFFSET = 2;

export const opt: Family = {
  modelTypes: ['opt'],
  architecture(given) {
    const config = given.withDefaults({
      activation_function: 'relu',
      max_position_embeddings: 2048,
      vocab_size: 50272,
    });
    config.expect({ layer_norm_elementwise_affine: true });
    const hiddenSize = config.count('hidden_size');
    const heads = config.count('num_attention_heads');
    const headDim = Math.floor(hiddenSize / heads);
    const isPostNorm = !config.flag('do_layer_norm_before', true);
    const vocabSize = config.count('vocab_size');
    const maxPositions = config.count('max_position_embeddings');
    const embeddingSize = config.count('word_embed_proj_dim', hiddenSize);

    const root = new Scope({ hiddenSize, norm: { centred: true, epsilon: 1e-5, gainOffset: 0 } });
    const body = root.within('model.decoder');
    const embedding = body.embedding('embed_tokens', 'token_embd', {
      rows: vocabSize,
      columns: embeddingSize,
    });
    const positions = { rows: maxPositions + POSITION_OFFSET, columns: hiddenSize };
    const projections = {
      input: body.linear('project_in', 'project_in', { rows: hiddenSize, columns: embeddingSize }),
      output: body.linear('project_out', 'project_out', { rows: embeddingSize, columns: hiddenSize }),
    };
    const hasFinalNorm = !isPostNorm && !config.flag('_remove_final_layer_norm');
    return {
      vocabSize,
      hiddenSize,
      maxPositions,
      embedding,
      positionTable: {
        module: body.embedding('embed_positions', 'position_embd', positions),
        offset: POSITION_OFFSET,
      },
      projections: embeddingSize === hiddenSize ? undefined : projections,
      layers: layersAt(body, 'layers', config.repeats('num_hidden_layers'), (layer) => [
        branch(
          layer.norm('self_attn_layer_norm', 'attn_norm'),
          attention(layer.within('self_attn'), { heads, kvHeads: heads, headDim, output: 'out_proj' }),
          { isPostNorm },
        ),
        branch(
          layer.norm('final_layer_norm', 'ffn_norm'),
          mlp(layer, {
            intermediateSize: config.count('ffn_dim'),
            activation: config.activation('activation_function'),
            names: { up: 'fc1', down: 'fc2' },
          }),
          { isPostNorm },
        ),
      ]),
      finalNorm: hasFinalNorm ? body.norm('final_layer_norm', 'output_norm') : undefined,
      head: headFor(root, embedding, config.flag('tie_word_embeddings', true)),
    };
  },
};
