/** From GGUF's metadata to the config.json that means the same to transformers as it does to llama.cpp. */

import { familyOfGguf } from '../families';
import type { ReadKey } from '../families/family';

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

export function configOfGguf(facts: GgufFacts): Json | undefined {
  const name = facts.value('general.architecture');
  const { modelTypes = [], gguf: family } = familyOfGguf(name) ?? {};
  if (!family) return undefined;
  const read: ReadKey = (key) => facts.value(`${String(name)}.${key}`);
  const common = {
    architectures: [`${family.className}ForCausalLM`],
    model_type: modelTypes[0],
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
  return JSON.parse(
    JSON.stringify({ ...common, ...family.config?.(read, common, (tensor) => !!facts.dimensions(tensor)) }),
  ) as Json;
}

/** A factor for each frequency is what LongRoPE has, so Llama 3's scaling comes back as that. */
function ropeScaling(read: ReadKey, factors: GgufFacts['ropeFactors']): Json | undefined {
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
