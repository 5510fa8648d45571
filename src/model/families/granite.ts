/** Granite: Llama with four multipliers. */

import { type Family, float } from './family';
import { llamaLike } from './llama';

export const granite: Family = {
  modelTypes: ['granite'],
  architecture(config) {
    const scale = config.number('attention_multiplier', 1);
    const embeddingScale = config.number('embedding_multiplier', 1);
    const outputScale = config.number('residual_multiplier', 1);
    const logitDivisor = config.number('logits_scaling', 1);
    return {
      ...llamaLike(config, { attention: () => ({ scale, ggufInterleaves: true }), outputScale }),
      embeddingScale,
      logitScale: 1 / logitDivisor,
      hyperparameters: {
        'attention.scale': float(scale),
        embedding_scale: float(embeddingScale),
        residual_scale: float(outputScale),
        logit_scale: float(logitDivisor),
      },
    };
  },
  gguf: {
    name: 'granite',
    className: 'Granite',
    config: (read, common) => ({
      // Its mixtures of experts may have the same name in a GGUF.
      ...(!!read('expert_count') && { model_type: 'granitemoe', architectures: ['GraniteMoeForCausalLM'] }),
      attention_multiplier: read('attention.scale') ?? Number(common.head_dim) ** -0.5,
      embedding_multiplier: read('embedding_scale') ?? 1,
      residual_multiplier: read('residual_scale') ?? 1,
      logits_scaling: read('logit_scale'),
    }),
  },
};
