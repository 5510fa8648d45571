/** SmolLM3: Llama, with no RoPE in every fourth layer. */

import type { Family } from './family';
import { llamaLike, windowAt } from './llama';

const DEFAULTS = {
  num_key_value_heads: 4,
  max_position_embeddings: 32768,
  rope_theta: 2e6,
  tie_word_embeddings: true,
};

export const smollm3: Family = {
  modelTypes: ['smollm3'],
  architecture(given) {
    const config = given.withDefaults(DEFAULTS);
    // For all its name, the list has a one for each layer that does have RoPE.
    const hasRope = (index: number): boolean =>
      !!(config.list('no_rope_layers')[index] ?? (index + 1) % config.count('no_rope_layer_interval', 4));
    const hasWindow = config.flag('use_sliding_window') && config.has('sliding_window');
    return llamaLike(config, {
      attention: (index) => ({
        ...(!hasRope(index) && { rope: undefined }),
        window: hasWindow ? windowAt(config, index, !hasRope(index)) : undefined,
        ggufInterleaves: true,
      }),
    });
  },
  gguf: { name: 'smollm3', className: 'SmolLM3', config: () => ({ pad_token_id: null }) },
};
