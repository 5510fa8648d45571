/** Mistral 3, which is a wrapper around Mistral or Ministral 3. The latter scales its queries up in long texts. */

import { attentionsOf } from '../architecture';
import { ropeSettings } from '../rope';
import { type Family, float } from './family';
import { llamaLike, windowAt } from './llama';

const DEFAULTS = {
  num_key_value_heads: 8,
  head_dim: 128,
  rms_norm_eps: 1e-5,
  max_position_embeddings: 262144,
  rope_theta: 1e6,
};

export const mistral3: Family = {
  modelTypes: ['ministral3', 'mistral3'],
  architecture(given) {
    const config = given.withDefaults(DEFAULTS);
    config.withDefaults({ model_type: 'mistral' }).choice('model_type', { mistral: true, ministral3: true });
    const settings = ropeSettings(config);
    const beta = settings.number('llama_4_scaling_beta', 0);
    const period = beta && settings.count('original_max_position_embeddings');
    const base = llamaLike(config, {
      rope: { ignored: ['llama_4_scaling_beta', 'max_position_embeddings'] },
      attention: (index) => ({
        window: windowAt(config, index, config.has('sliding_window')),
        temperature: beta ? (position) => 1 + beta * Math.log1p(Math.floor(position / period)) : undefined,
        ggufInterleaves: true,
      }),
    });
    const isYarn = attentionsOf(base)[0]?.rope?.type === 'yarn';
    const yarn = (key: string): { float: number } | undefined =>
      float(isYarn ? settings.optionalNumber(key) : undefined);
    return {
      ...base,
      hyperparameters: {
        'attention.temperature_scale': float(beta || undefined),
        ...(period && { 'rope.scaling.original_context_length': period }),
        'rope.scaling.yarn_log_multiplier': yarn('mscale_all_dim'),
        'rope.scaling.yarn_beta_fast': yarn('beta_fast'),
        'rope.scaling.yarn_beta_slow': yarn('beta_slow'),
      },
    };
  },
  gguf: {
    name: 'mistral3',
    className: 'Ministral3',
    config(read, common) {
      const weight = read('rope.scaling.yarn_log_multiplier');
      return {
        rope_scaling: undefined,
        rope_parameters: {
          rope_type: 'default',
          rope_theta: common.rope_theta,
          original_max_position_embeddings:
            read('rope.scaling.original_context_length') ?? common.max_position_embeddings,
          ...(common.rope_scaling as object | undefined),
          llama_4_scaling_beta: read('attention.temperature_scale') ?? 0,
          ...(!!weight && { mscale: 1, mscale_all_dim: weight }),
          beta_fast: read('rope.scaling.yarn_beta_fast'),
          beta_slow: read('rope.scaling.yarn_beta_slow'),
        },
      };
    },
  },
};
