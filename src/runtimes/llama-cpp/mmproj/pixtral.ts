/** Mistral 3: a Pixtral tower, a merger of patches, and the token that ends each row of an image. */

import { readTokenizerSettings } from '../../../loading/tokenizer-settings';
import { readTokens } from '../../../loading/vocabulary';
import { badInput } from '../../../protocol/errors';
import { describeEncoder, describeImages, inEachLayer, type Layout, type Projector } from './projector';
import { swapAxes } from './reordering';
import { EMBEDDING, type Source } from './source';

const VISION = {
  hidden_size: 1024,
  intermediate_size: 4096,
  num_hidden_layers: 24,
  num_attention_heads: 16,
  image_size: 1024,
  patch_size: 16,
  hidden_act: 'gelu',
  layer_norm_eps: 1e-5,
};
const IMAGE_BREAK = '[IMG_BREAK]';

export const pixtral: Projector = {
  modelTypes: ['mistral3'],
  towers: /^(vision_tower|multi_modal_projector)\./,
  async convert(source) {
    const vision = source.section('vision_config', VISION);
    vision.expect({ model_type: 'pixtral' });
    const layers = vision.repeats('num_hidden_layers');
    const width = vision.count('hidden_size');
    const heads = vision.count('num_attention_heads');
    const imageBreak = await imageBreakOf(source);
    // transformers rotates the halves of a head against each other, and llama.cpp rotates neighbouring rows.
    const inPairs = (dimensions: number[]): Layout => ({
      dimensions,
      reordering: swapAxes(2, width / heads / 2, width),
    });
    return {
      metadata: {
        'clip.projector_type': 'pixtral',
        [vision.choice('hidden_act', { silu: 'clip.use_silu', gelu: 'clip.use_gelu' })]: true,
        'clip.vision.spatial_merge_size': source.config.count('spatial_merge_size', 2),
        ...describeImages(source, { image: vision.count('image_size'), patch: vision.count('patch_size') }),
        ...describeEncoder('vision', source, {
          width,
          feedForward: vision.count('intermediate_size'),
          layers,
          heads,
          epsilon: vision.number('layer_norm_eps'),
        }),
      },
      modules: {
        'vision_tower.patch_conv': { name: 'v.patch_embd', dtype: 'notBF16' },
        'vision_tower.ln_pre': 'v.pre_ln',
        ...inEachLayer(layers, 'vision_tower.transformer.layers', 'v.blk', {
          attention_norm: 'ln1',
          'attention.q_proj': { name: 'attn_q', layout: inPairs },
          'attention.k_proj': { name: 'attn_k', layout: inPairs },
          'attention.v_proj': 'attn_v',
          'attention.o_proj': 'attn_out',
          ffn_norm: 'ln2',
          'feed_forward.gate_proj': 'ffn_gate',
          'feed_forward.up_proj': 'ffn_up',
          'feed_forward.down_proj': 'ffn_down',
        }),
        'multi_modal_projector.norm': 'mm.input_norm',
        'multi_modal_projector.patch_merger.merging_layer': { name: 'mm.patch_merger', dtype: 'notBF16' },
        'multi_modal_projector.linear_1': 'mm.1',
        'multi_modal_projector.linear_2': 'mm.2',
        [EMBEDDING]: {
          name: 'v.token_embd.img_break',
          suffix: '',
          layout: (dimensions) => ({
            dimensions: dimensions.slice(1),
            rows: { start: imageBreak, end: imageBreak + 1 },
          }),
        },
      },
    };
  },
};

async function imageBreakOf({ model, embedding }: Source): Promise<number> {
  const settings = await readTokenizerSettings(model);
  const listed = settings.added.find(({ content }) => content === IMAGE_BREAK)?.id;
  const id = listed ?? (await readTokens(model, settings)).tokens.indexOf(IMAGE_BREAK);
  if (Number.isInteger(id) && id >= 0 && id < embedding.shape.rows) return id;
  throw badInput(
    `The tokenizer of ${model.path} has no ${IMAGE_BREAK} among its ${embedding.shape.rows} embedded tokens. Use the tokenizer that the model was released with.`,
  );
}
