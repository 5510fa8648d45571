/** Gemma 4: a vision tower, and in the small models a Conformer for audio. */

import { itemAt } from '../../../protocol/lists';
import {
  type Conversion,
  describeEncoder,
  describeImages,
  inEachLayer,
  type Projector,
  within,
} from './projector';
import { swapAxes } from './reordering';
import { COLOURS, type Source } from './source';

const VISION = {
  hidden_size: 768,
  intermediate_size: 3072,
  num_hidden_layers: 16,
  num_attention_heads: 12,
  patch_size: 16,
};
const AUDIO = { hidden_size: 1024, num_hidden_layers: 12, num_attention_heads: 8 };

/** Images keep their own shape, but clip.cpp wants a size. */
export const NOMINAL_IMAGE_SIZE = 224;
export const EPSILON = 1e-6;
export const MEL_BINS = 128;
/** What clip.cpp assumes. */
export const POOLING = 3;

export const gemma4: Projector = {
  modelTypes: ['gemma4'],
  towers: /^(vision_tower|embed_vision|audio_tower|embed_audio)\./,
  // A projection holds its matrix in `linear`, beside the bounds of its input and output.
  shorten: (name) => name.replace('.linear.', '.'),
  convert: (source) => withAudio(source, convertVision(source), convertAudio),
};

/** A model may have no audio tower, or have been stripped of it. */
export function withAudio(
  source: Source,
  vision: Conversion,
  convert: (source: Source) => Conversion,
): Conversion {
  const hasAudio = source.model.weights.some(({ name }) => name.includes('embed_audio.'));
  const audio = hasAudio ? convert(source) : undefined;
  const pooling = source.section('vision_config').count('pooling_kernel_size', POOLING);
  return {
    metadata: { ...vision.metadata, ...audio?.metadata },
    modules: { ...vision.modules, ...audio?.modules },
    warning:
      pooling === POOLING
        ? undefined
        : `llama.cpp pools Gemma 4's patches by ${POOLING}, and ${source.model.path} pools them by ${pooling}, so it will not see images as transformers does.`,
  };
}

function convertVision(source: Source): Conversion {
  const vision = source.section('vision_config', VISION);
  const layers = vision.repeats('num_hidden_layers');
  const width = vision.count('hidden_size');
  const patch = vision.count('patch_size');
  return {
    metadata: {
      'clip.vision.projector_type': 'gemma4v',
      ...describeImages(source, { image: NOMINAL_IMAGE_SIZE, patch }),
      ...describeEncoder('vision', source, {
        width,
        feedForward: vision.count('intermediate_size'),
        layers,
        heads: vision.count('num_attention_heads'),
        epsilon: vision.number('layer_norm_eps', EPSILON),
      }),
    },
    modules: {
      'vision_tower.patch_embedder.input_proj': {
        name: 'v.patch_embd',
        dtype: 'notBF16',
        // From a matrix [width, pixel × colour] to a convolution.
        layout: () => ({
          dimensions: [width, COLOURS, patch, patch],
          reordering: swapAxes(patch * patch, COLOURS),
        }),
      },
      'vision_tower.patch_embedder.position_embedding_table': { name: 'v.position_embd', dtype: 'F32' },
      ...inEachLayer(layers, 'vision_tower.encoder.layers', 'v.blk', {
        input_layernorm: 'ln1',
        'self_attn.q_proj': 'attn_q',
        'self_attn.q_norm': 'attn_q_norm',
        'self_attn.k_proj': 'attn_k',
        'self_attn.k_norm': 'attn_k_norm',
        'self_attn.v_proj': 'attn_v',
        'self_attn.o_proj': 'attn_out',
        post_attention_layernorm: 'attn_post_norm',
        pre_feedforward_layernorm: 'ln2',
        'mlp.gate_proj': 'ffn_gate',
        'mlp.up_proj': 'ffn_up',
        'mlp.down_proj': 'ffn_down',
        post_feedforward_layernorm: 'ffn_post_norm',
        layer_scalar: { name: 'out_scale', isOptional: true },
      }),
      'vision_tower.std_bias': { name: 'v.std_bias', suffix: '', isOptional: true },
      'vision_tower.std_scale': { name: 'v.std_scale', suffix: '', isOptional: true },
      'embed_vision.embedding_projection': 'mm.input_projection',
    },
  };
}

/** As PyTorch computes it in F32. */
const softplus = (x: number): number => (x > 20 ? x : Math.log1p(Math.fround(Math.exp(x))));

function convertAudio(source: Source): Conversion {
  const audio = source.section('audio_config', AUDIO);
  const layers = audio.repeats('num_hidden_layers');
  const width = audio.count('hidden_size');
  return {
    metadata: {
      'clip.audio.projector_type': 'gemma4a',
      'clip.audio.num_mel_bins': audio.count('input_feat_size', MEL_BINS),
      ...describeEncoder('audio', source, {
        width,
        feedForward: 4 * width,
        layers,
        heads: audio.count('num_attention_heads'),
        epsilon: audio.number('layer_norm_eps', EPSILON),
      }),
    },
    modules: {
      ...within('audio_tower.subsample_conv_projection', 'a', {
        'layer0.conv': { name: 'conv1d.0', dtype: 'F32' },
        'layer0.norm': 'conv1d.0.norm',
        'layer1.conv': { name: 'conv1d.1', dtype: 'F32' },
        'layer1.norm': 'conv1d.1.norm',
        input_proj_linear: { name: 'input_projection', dtype: 'F32' },
      }),
      ...inEachLayer(layers, 'audio_tower.layers', 'a.blk', {
        'feed_forward1.pre_layer_norm': 'ffn_norm',
        'feed_forward1.ffw_layer_1': 'ffn_up',
        'feed_forward1.ffw_layer_2': 'ffn_down',
        'feed_forward1.post_layer_norm': 'ffn_post_norm',
        norm_pre_attn: 'attn_pre_norm',
        'self_attn.q_proj': 'attn_q',
        'self_attn.k_proj': 'attn_k',
        'self_attn.v_proj': 'attn_v',
        'self_attn.relative_k_proj': 'attn_k_rel',
        'self_attn.per_dim_scale': { name: 'per_dim_scale', values: softplus },
        'self_attn.post': 'attn_out',
        norm_post_attn: 'attn_post_norm',
        // These two norms have each other's names in llama.cpp.
        'lconv1d.pre_layer_norm': 'conv_norm',
        'lconv1d.conv_norm': 'norm_conv',
        'lconv1d.linear_start': 'conv_pw1',
        'lconv1d.depthwise_conv1d': {
          name: 'conv_dw',
          dtype: 'F32',
          // [width, 1, taps]
          layout: (dimensions) => ({ dimensions: [width, itemAt(dimensions, dimensions.length - 1)] }),
        },
        'lconv1d.linear_end': 'conv_pw2',
        'feed_forward2.pre_layer_norm': 'ffn_norm_1',
        'feed_forward2.ffw_layer_1': 'ffn_up_1',
        'feed_forward2.ffw_layer_2': 'ffn_down_1',
        'feed_forward2.post_layer_norm': 'ffn_post_norm_1',
        norm_out: 'ln2',
      }),
      'audio_tower.output_proj': 'a.pre_encode.out',
      'embed_audio.embedding_projection': 'mm.a.input_projection',
    },
  };
}
