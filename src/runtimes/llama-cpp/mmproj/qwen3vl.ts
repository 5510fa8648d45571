/** Qwen3-VL and Qwen3.5: a tower whose patches are merged, in Qwen3-VL after some of its inner layers too. */

import {
  describeEncoder,
  describeImages,
  inEachLayer,
  type Projector,
  type Target,
  within,
} from './projector';
import { pickRow } from './reordering';
import { COLOURS } from './source';

const VISION = {
  depth: 27,
  hidden_size: 1152,
  intermediate_size: 4304,
  num_heads: 16,
  patch_size: 16,
  spatial_merge_size: 2,
  num_position_embeddings: 2304,
};
const QWEN3_VL = { ...VISION, deepstack_visual_indexes: [8, 16, 24] };
const FRAMES = 2;

export const qwen3vl: Projector = {
  modelTypes: ['qwen3_vl', 'qwen3_vl_moe', 'qwen3_5', 'qwen3_5_moe'],
  towers: /^visual\./,
  convert(source) {
    const vision = source.section(
      'vision_config',
      source.model.modelType?.startsWith('qwen3_vl') ? QWEN3_VL : VISION,
    );
    vision.expect({ temporal_patch_size: FRAMES });
    const layers = vision.repeats('depth');
    const width = vision.count('hidden_size');
    const patch = vision.count('patch_size');
    const image = vision.count(
      'image_size',
      Math.floor(Math.sqrt(vision.count('num_position_embeddings')) * patch),
    );

    const tapped = vision.list('deepstack_visual_indexes');
    const isTapped = Array.from({ length: layers }, (_, layer) => tapped.includes(layer));
    if (isTapped.filter(Boolean).length !== tapped.length)
      throw vision.refuse('deepstack_visual_indexes', `where the tower has ${layers} layers`);
    // The checkpoint counts these mergers, and llama.cpp names each for the layer that it reads.
    const deepstack = tapped.flatMap((layer, index) =>
      Object.entries(
        within(`visual.deepstack_merger_list.${index}`, `v.deepstack.${String(layer)}`, {
          norm: 'norm',
          linear_fc1: 'fc1',
          linear_fc2: 'fc2',
        }),
      ),
    );

    // The convolution [width, colour, frame, y, x] becomes one for each frame.
    const frame = (index: number): Target => ({
      name: 'v.patch_embd',
      dtype: 'notBF16',
      layout: () => ({
        dimensions: [width, COLOURS, patch, patch],
        reordering: pickRow(index, FRAMES, patch * patch),
      }),
    });
    return {
      metadata: {
        'clip.projector_type': 'qwen3vl_merger',
        'clip.use_gelu': true,
        'clip.vision.spatial_merge_size': vision.count('spatial_merge_size'),
        'clip.vision.is_deepstack_layers': { flags: isTapped },
        ...describeImages(source, { image, patch }),
        ...describeEncoder('vision', source, {
          width,
          feedForward: vision.count('intermediate_size'),
          layers,
          heads: vision.count('num_heads'),
          // The tower's config has none.
          epsilon: source.section('text_config').number('rms_norm_eps', 1e-6),
        }),
      },
      modules: {
        'visual.patch_embed.proj': [frame(0), { ...frame(1), suffix: '.weight.1' }],
        'visual.pos_embed': { name: 'v.position_embd', dtype: 'F32' },
        ...inEachLayer(layers, 'visual.blocks', 'v.blk', {
          norm1: 'ln1',
          'attn.qkv': 'attn_qkv',
          'attn.proj': 'attn_out',
          norm2: 'ln2',
          'mlp.linear_fc1': 'ffn_up',
          'mlp.linear_fc2': 'ffn_down',
        }),
        ...Object.fromEntries(deepstack),
        'visual.merger.norm': 'v.post_ln',
        'visual.merger.linear_fc1': 'mm.0',
        'visual.merger.linear_fc2': 'mm.2',
      },
    };
  },
};
