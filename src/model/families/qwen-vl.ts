/** Qwen3-VL, dense and MoE. On text it is Qwen3. */

import { type Architecture, attentionsOf } from '../architecture';
import type { Config } from '../config';
import type { Rope, RopeOptions } from '../rope';
import type { Family, ReadKey } from './family';
import { expertsOfGguf, qwen3Like, qwen3MoeLike } from './qwen';

type Json = Record<string, unknown>;

/** M-RoPE gives an image patch three positions. On text they are equal, which makes it plain RoPE. */
export const MROPE: RopeOptions = { ignored: ['mrope_section', 'mrope_interleaved'] };

const USUAL_SECTIONS = [24, 20, 20];
const DEFAULTS = { rope_theta: 5e5, max_position_embeddings: 128000 };

/** How many pairs of channels each of the three positions turns, as a GGUF lists them. */
export function sectionsOf(rope: Rope | undefined, usual: number[]): Int32Array {
  const sections = rope?.settings.list('mrope_section').map(Number) ?? [];
  return Int32Array.of(...(sections.length === 3 ? sections : usual), 0);
}

export function ropeOfGguf(read: ReadKey, common: Json, more: Json): Json {
  const sections = read('rope.dimension_sections');
  return {
    rope_scaling: undefined,
    rope_parameters: {
      rope_type: 'default',
      ...(common.rope_scaling as object | undefined),
      rope_theta: common.rope_theta,
      ...more,
      ...(Array.isArray(sections) && { mrope_section: sections.slice(0, 3), mrope_interleaved: true }),
    },
  };
}

/**
 * Pairs go to time, height and width in turn, and transformers gives those that are left over to time. llama.cpp would
 * leave them unturned, even in text. With equal sections it starts over instead, which is exact in text.
 */
function withoutLeftovers(sections: Int32Array): Int32Array {
  const [time = 0, height = 0, width = 0] = sections;
  const turns = Math.min(time, height, width);
  return turns > 0 && time > turns + 1 ? Int32Array.of(turns, turns, turns, 0) : sections;
}

function seeing(text: Architecture, wrapper: Config): Architecture {
  return {
    ...text,
    hyperparameters: {
      'rope.dimension_sections': withoutLeftovers(sectionsOf(attentionsOf(text)[0]?.rope, USUAL_SECTIONS)),
      n_deepstack_layers: wrapper.section('vision_config').list('deepstack_visual_indexes').length,
    },
  };
}

// transformers has no class for the text model alone, so a GGUF is read as the Qwen3 that it is without its tower.

export const qwen3Vl: Family = {
  modelTypes: ['qwen3_vl', 'qwen3_vl_text'],
  architecture: (config, wrapper) => seeing(qwen3Like(config.withDefaults(DEFAULTS), MROPE), wrapper),
  gguf: { name: 'qwen3vl', className: 'Qwen3', config: () => ({ model_type: 'qwen3' }) },
};

export const qwen3VlMoe: Family = {
  modelTypes: ['qwen3_vl_moe', 'qwen3_vl_moe_text'],
  stacking: { isRequired: true },
  architecture: (config, wrapper) =>
    seeing(
      qwen3MoeLike(
        config.withDefaults({ ...DEFAULTS, num_key_value_heads: 16 }).withValues({ norm_topk_prob: true }),
        MROPE,
      ),
      wrapper,
    ),
  gguf: {
    name: 'qwen3vlmoe',
    className: 'Qwen3Moe',
    config: (read) => ({ model_type: 'qwen3_moe', ...expertsOfGguf(read), norm_topk_prob: true }),
  },
};
