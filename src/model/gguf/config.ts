/** From GGUF's metadata to the config.json that means the same to transformers as it does to llama.cpp. */

type Json = Record<string, unknown>;

/** What a config can be made from. */
export interface GgufFacts {
  value(key: string): unknown;
  /** The dimensions of a tensor. */
  dimensions(name: string): number[] | undefined;
  /** The tensors that stretch rotary positions. */
  ropeFactors: Partial<Record<(typeof ROPE_TENSORS)[number], number[]>>;
}

export const ROPE_TENSORS = [
  'rope_freqs.weight',
  'rope_factors_short.weight',
  'rope_factors_long.weight',
] as const;

type Reader = (key: string) => unknown;

interface Family {
  /** The first is the one that a GGUF is read as. */
  modelTypes: string[];
  className: string;
  own?: (read: Reader, common: Json) => Json;
}

/** The 27B models scale attention by the width over the heads, and llama.cpp knows them by their depth. */
function gemma(read: Reader, common: Json, period: number, largeDepth: number): Json {
  const [layers, window] = [Number(common.num_hidden_layers), read('attention.sliding_window')];
  const pattern = Number(read('attention.sliding_window_pattern') ?? period);
  const typeOf = (layer: number): string =>
    window && (layer + 1) % pattern !== 0 ? 'sliding_attention' : 'full_attention';
  return {
    hidden_activation: 'gelu_pytorch_tanh',
    query_pre_attn_scalar:
      layers === largeDepth
        ? Number(common.hidden_size) / Number(common.num_attention_heads)
        : common.head_dim,
    sliding_window: window,
    layer_types: Array.from({ length: Math.min(layers, 4096) || 0 }, (_, layer) => typeOf(layer)),
    final_logit_softcapping: read('final_logit_softcapping') ?? null,
  };
}

/** By `general.architecture`. */
const FAMILIES: Record<string, Family> = {
  llama: {
    modelTypes: ['llama', 'mistral'],
    className: 'Llama',
    own: (read) => (read('expert_count') ? { model_type: 'mixtral' } : {}),
  },
  qwen2: { modelTypes: ['qwen2'], className: 'Qwen2' },
  qwen3: { modelTypes: ['qwen3'], className: 'Qwen3' },
  qwen3moe: {
    modelTypes: ['qwen3_moe'],
    className: 'Qwen3Moe',
    own: (read) => ({
      num_experts: read('expert_count'),
      num_experts_per_tok: read('expert_used_count'),
      moe_intermediate_size: read('expert_feed_forward_length'),
      norm_topk_prob: true,
    }),
  },
  gemma2: {
    modelTypes: ['gemma2'],
    className: 'Gemma2',
    own: (read, common) => ({
      ...gemma(read, common, 2, 46),
      attn_logit_softcapping: read('attn_logit_softcapping'),
      tie_word_embeddings: true,
    }),
  },
  gemma3: {
    modelTypes: ['gemma3_text', 'gemma3'],
    className: 'Gemma3',
    own: (read, common) => ({
      ...gemma(read, common, 6, 62),
      rope_local_base_freq: read('rope.freq_base_swa') ?? 1e4,
    }),
  },
  phi3: {
    modelTypes: ['phi3'],
    className: 'Phi3',
    own: (read, { head_dim: width, max_position_embeddings: positions }) => ({
      partial_rotary_factor: Number(read('rope.dimension_count') ?? width) / Number(width),
      original_max_position_embeddings: read('rope.scaling.original_context_length') ?? positions,
      pad_token_id: null,
    }),
  },
  gpt2: {
    modelTypes: ['gpt2'],
    className: 'GPT2',
    own: (read, common) => ({
      architectures: ['GPT2LMHeadModel'],
      n_embd: common.hidden_size,
      n_head: common.num_attention_heads,
      n_layer: common.num_hidden_layers,
      n_inner: common.intermediate_size,
      n_positions: common.max_position_embeddings,
      layer_norm_epsilon: read('attention.layer_norm_epsilon'),
    }),
  },
};

export const familyOf = (modelType = ''): string | undefined =>
  Object.keys(FAMILIES).find((name) => FAMILIES[name]?.modelTypes.includes(modelType));

export function configOfGguf(facts: GgufFacts): Json | undefined {
  const name = facts.value('general.architecture');
  const family = typeof name === 'string' && Object.hasOwn(FAMILIES, name) ? FAMILIES[name] : undefined;
  if (!family) return undefined;
  const read: Reader = (key) => facts.value(`${name as string}.${key}`);
  const common = {
    architectures: [`${family.className}ForCausalLM`],
    model_type: family.modelTypes[0],
    vocab_size: facts.dimensions('token_embd.weight')?.[0],
    hidden_size: read('embedding_length'),
    intermediate_size: read('feed_forward_length'),
    num_hidden_layers: read('block_count'),
    num_attention_heads: read('attention.head_count'),
    num_key_value_heads: read('attention.head_count_kv') ?? read('attention.head_count'),
    head_dim:
      read('attention.key_length') ?? Number(read('embedding_length')) / Number(read('attention.head_count')),
    max_position_embeddings: read('context_length'),
    rms_norm_eps: read('attention.layer_norm_rms_epsilon'),
    rope_theta: read('rope.freq_base') ?? 1e4,
    rope_scaling: ropeScaling(read, facts.ropeFactors),
    attention_bias: !!facts.dimensions('blk.0.attn_output.bias'),
    mlp_bias: !!facts.dimensions('blk.0.ffn_down.bias'),
    tie_word_embeddings: !facts.dimensions('output.weight'),
    bos_token_id: facts.value('tokenizer.ggml.bos_token_id'),
    eos_token_id: facts.value('tokenizer.ggml.eos_token_id'),
  };
  return JSON.parse(JSON.stringify({ ...common, ...family.own?.(read, common) })) as Json;
}

/** A factor for each frequency is what LongRoPE has, so Llama 3's scaling comes back as that. */
function ropeScaling(read: Reader, factors: GgufFacts['ropeFactors']): Json | undefined {
  const [both, short = both, long = both] = ROPE_TENSORS.map((name) => factors[name]);
  const [type, factor, original] = ['type', 'factor', 'original_context_length'].map((key) =>
    read(`rope.scaling.${key}`),
  );
  const context = { original_max_position_embeddings: original ?? read('context_length') };
  if (long)
    return {
      rope_type: 'longrope',
      short_factor: short,
      long_factor: long,
      attention_factor: read('rope.scaling.attn_factor') ?? 1,
      factor: Number(read('context_length')) / Number(context.original_max_position_embeddings),
      ...context,
    };
  if (type === 'yarn') return { rope_type: type, factor, ...context };
  return factor && type !== 'none' ? { rope_type: type ?? 'linear', factor } : undefined;
}
