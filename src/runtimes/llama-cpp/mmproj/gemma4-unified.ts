/** Gemma 4 Unified has no towers: it projects patches and samples straight into the language model. */

import { EPSILON, MEL_BINS, NOMINAL_IMAGE_SIZE, POOLING, withAudio } from './gemma4';
import {
  type Conversion,
  describeEncoder,
  describeImages,
  type Layout,
  type Projector,
  within,
} from './projector';
import { swapAxes } from './reordering';
import { COLOURS, type Source } from './source';

const VISION = { patch_size: 16, pooling_kernel_size: POOLING, mm_embed_dim: 3840, mm_posemb_size: 1120 };
const NO_LAYERS = { feedForward: 0, layers: 0, heads: 0, epsilon: EPSILON };
/** A position has an embedding for its column and one for its row. */
const AXES = 2;

export const gemma4Unified: Projector = {
  modelTypes: ['gemma4_unified'],
  towers: /^(vision_embedder|embed_vision|embed_audio)\./,
  convert: (source) => withAudio(source, convertVision(source), convertAudio),
};

function convertVision(source: Source): Conversion {
  const vision = source.section('vision_config', VISION);
  const width = vision.count('mm_embed_dim');
  const positions = vision.count('mm_posemb_size');
  const patch = vision.count('patch_size');
  const side = vision.count('model_patch_size', patch * vision.count('pooling_kernel_size'));
  // From [pixel, colour] to [colour, pixel], as ggml unfolds an image.
  const byColour = (dimensions: number[]): Layout => ({
    dimensions,
    reordering: swapAxes(side * side, COLOURS),
  });
  return {
    metadata: {
      'clip.vision.projector_type': 'gemma4uv',
      ...describeImages(source, { image: NOMINAL_IMAGE_SIZE, patch }),
      ...describeEncoder('vision', source, { ...NO_LAYERS, width }),
    },
    modules: {
      ...within('vision_embedder', 'v', {
        patch_ln1: { name: 'patch_norm.1', vectorLayout: byColour },
        patch_dense: { name: 'patch_embd', dtype: 'notBF16', layout: byColour },
        patch_ln2: 'patch_norm.2',
        pos_embedding: {
          name: 'position_embd',
          dtype: 'F32',
          layout: () => ({
            dimensions: [AXES, positions, width],
            reordering: swapAxes(positions, AXES, width),
          }),
        },
        pos_norm: 'patch_norm.3',
      }),
      'embed_vision.embedding_projection': 'mm.input_projection',
    },
  };
}

function convertAudio(source: Source): Conversion {
  const width = source.section('audio_config').count('audio_embed_dim', 640);
  return {
    metadata: {
      'clip.audio.projector_type': 'gemma4ua',
      'clip.audio.num_mel_bins': MEL_BINS,
      ...describeEncoder('audio', source, { ...NO_LAYERS, width }),
    },
    modules: { 'embed_audio.embedding_projection': 'mm.a.input_projection' },
  };
}
