/** Gemma 3: a SigLIP tower, whose patches are pooled, normed and projected. */

import { describeEncoder, describeImages, inEachLayer, type Projector } from './projector';

const SIGLIP = {
  hidden_size: 768,
  intermediate_size: 3072,
  num_hidden_layers: 12,
  num_attention_heads: 12,
  image_size: 224,
  patch_size: 16,
  layer_norm_eps: 1e-6,
};

/** What clip.cpp assumes where the file is silent. */
const USUAL_POOLING = 4;

export const gemma3: Projector = {
  modelTypes: ['gemma3'],
  // SigLIP's own pooling head is never run.
  towers: /^(vision_tower\.(?!(vision_model\.)?head\.)|multi_modal_projector\.)/,
  shorten: (name) => name.replace('.vision_model.', '.'),
  convert(source) {
    const vision = source.section('vision_config', SIGLIP);
    const layers = vision.repeats('num_hidden_layers');
    const sizes = { image: vision.count('image_size'), patch: vision.count('patch_size') };
    const tokensAcross = Math.floor(Math.sqrt(source.processor.count('image_seq_length', 256)));
    const pooling = Math.floor(sizes.image / sizes.patch / tokensAcross);
    return {
      metadata: {
        'clip.projector_type': 'gemma3',
        'clip.use_gelu': true,
        'clip.vision.projector.scale_factor': pooling > 0 && pooling !== USUAL_POOLING ? pooling : undefined,
        ...describeImages(source, sizes),
        ...describeEncoder('vision', source, {
          width: vision.count('hidden_size'),
          feedForward: vision.count('intermediate_size'),
          layers,
          heads: vision.count('num_attention_heads'),
          epsilon: vision.number('layer_norm_eps'),
        }),
      },
      modules: {
        'vision_tower.embeddings.patch_embedding': { name: 'v.patch_embd', dtype: 'F32' },
        'vision_tower.embeddings.position_embedding': { name: 'v.position_embd', dtype: 'F32' },
        ...inEachLayer(layers, 'vision_tower.encoder.layers', 'v.blk', {
          layer_norm1: 'ln1',
          'self_attn.q_proj': 'attn_q',
          'self_attn.k_proj': 'attn_k',
          'self_attn.v_proj': 'attn_v',
          'self_attn.out_proj': 'attn_out',
          layer_norm2: 'ln2',
          'mlp.fc1': 'ffn_up',
          'mlp.fc2': 'ffn_down',
        }),
        'vision_tower.post_layernorm': 'v.post_ln',
        // Gemma's gains are stored less one, and SigLIP's are not.
        'multi_modal_projector.mm_soft_emb_norm': { name: 'mm.soft_emb_norm', values: (gain) => gain + 1 },
        'multi_modal_projector.mm_input_projection_weight': { name: 'mm.input_projection', dtype: 'F16' },
      },
    };
  },
};
