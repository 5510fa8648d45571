/** Configs with the sizes of well-known models, and GGUFs of them that take no disk. */

import { truncateSync } from 'node:fs';

import { group, range } from 'd3';

import { encodeMetadata } from '../../src/checkpoint/containers/gguf/values';
import { planGguf } from '../../src/checkpoint/containers/gguf/writer';
import { architectureIn } from '../../src/loading/architecture';
import { allModules } from '../../src/model/architecture';
import { Config } from '../../src/model/config';
import { familyOf, ggufNameIn } from '../../src/model/families';
import { describeArchitecture } from '../../src/runtimes/llama-cpp/metadata';
import { tensorOfPiece } from '../../src/runtimes/llama-cpp/pieces';
import { put } from './files.mjs';

const decoder = (type, layers, hidden, intermediate, heads, kvHeads, headDim, vocabulary, more = {}) => ({
  model_type: type,
  num_hidden_layers: layers,
  hidden_size: hidden,
  intermediate_size: intermediate,
  num_attention_heads: heads,
  num_key_value_heads: kvHeads,
  head_dim: headDim,
  vocab_size: vocabulary,
  max_position_embeddings: 131072,
  ...more,
});

const fullEvery = (period, layers, other) => ({
  layer_types: range(layers).map((layer) => ((layer + 1) % period === 0 ? 'full_attention' : other)),
});

const TIED = { tie_word_embeddings: true };

export const REAL_SHAPES = {
  'SmolLM2 1.7B': decoder('llama', 24, 2048, 8192, 32, 32, 64, 49152, TIED),
  'Qwen3 0.6B': decoder('qwen3', 28, 1024, 3072, 16, 8, 128, 151936, TIED),
  'Llama 3 8B': decoder('llama', 32, 4096, 14336, 32, 8, 128, 128256),
  'Llama 2 70B': decoder('llama', 80, 8192, 28672, 64, 8, 128, 32000),
  // llama.cpp does not apply its window.
  'Mistral 7B': decoder('mistral', 32, 4096, 14336, 32, 8, 128, 32000, { sliding_window: 4096 }),
  'Phi-3 mini': decoder('phi3', 32, 3072, 8192, 32, 32, 96, 32064),
  'Gemma 2 9B': decoder('gemma2', 42, 3584, 14336, 16, 8, 256, 256000),
  'Gemma 3 1B': decoder('gemma3_text', 26, 1152, 6912, 4, 1, 256, 262144, { sliding_window: 512 }),
  'Gemma 3 4B': decoder('gemma3_text', 34, 2560, 10240, 8, 4, 256, 262208, { sliding_window: 1024 }),
  'Gemma 4 E2B': decoder('gemma4_text', 35, 1536, 6144, 8, 1, 256, 262144, {
    ...fullEvery(5, 35, 'sliding_attention'),
    sliding_window: 512,
    num_kv_shared_layers: 20,
    use_double_wide_mlp: true,
    hidden_size_per_layer_input: 256,
  }),
  'gpt-oss 20B': decoder('gpt_oss', 24, 2880, 2880, 64, 8, 64, 201088, {
    sliding_window: 128,
    num_local_experts: 32,
    num_experts_per_tok: 4,
  }),
  'Mixtral 8x7B': decoder('mixtral', 32, 4096, 14336, 32, 8, 128, 32000, {
    num_local_experts: 8,
    num_experts_per_tok: 2,
  }),
  'Qwen3 30B-A3B': decoder('qwen3_moe', 48, 2048, 6144, 32, 4, 128, 151936, {
    moe_intermediate_size: 768,
    num_experts: 128,
    num_experts_per_tok: 8,
  }),
  'DeepSeek-V3': decoder('deepseek_v3', 61, 7168, 18432, 128, 128, 64, 129280, {
    num_nextn_predict_layers: 0,
    moe_intermediate_size: 2048,
    num_experts_per_tok: 8,
    n_shared_experts: 1,
    first_k_dense_replace: 3,
    // Of its 256. Their number changes nothing but the weights.
    n_routed_experts: 32,
  }),
  'Moonlight 16B-A3B': decoder('deepseek_v3', 27, 2048, 11264, 16, 16, 64, 163840, {
    num_nextn_predict_layers: 0,
    q_lora_rank: null,
    first_k_dense_replace: 1,
    moe_intermediate_size: 1408,
    n_routed_experts: 64,
    n_shared_experts: 2,
    num_experts_per_tok: 6,
    n_group: 1,
    topk_group: 1,
  }),
  'Qwen3.5 9B': decoder('qwen3_5_text', 32, 4096, 12288, 16, 4, 256, 248320, {
    ...fullEvery(4, 32, 'linear_attention'),
    linear_num_key_heads: 16,
    linear_num_value_heads: 32,
  }),
  'Nemotron-H 8B': decoder('nemotron_h', 52, 4096, 21504, 32, 8, 128, 131072, {
    hybrid_override_pattern: 'M-M-M-M*-M-M-M-M-M*-M-M-M-M-M*-M-M-M-M-M*-M-M-M-M-M-',
    mamba_num_heads: 128,
    mamba_head_dim: 64,
    ssm_state_size: 128,
    n_groups: 8,
    num_nextn_predict_layers: 0,
  }),
  'LFM2 1.2B': decoder('lfm2', 16, 2048, 12288, 32, 8, 64, 65536, fullEvery(3, 16, 'conv')),
};

/** Without draft layers. */
export const architectureOfShape = (name) => ({
  ...architectureIn(new Config(name, REAL_SHAPES[name])),
  draft: undefined,
});

/** Its matrices are zeros in `type`, and it has no tokenizer. */
export function saveShape(file, name, type = 'q8_0') {
  const architecture = architectureOfShape(name);
  const family = ggufNameIn(familyOf(new Config(name, REAL_SHAPES[name])), architecture);
  const { metadata, ropeFactors } = describeArchitecture(architecture, family);
  const stacks = group(allModules(architecture), ({ gguf }) => gguf.name);
  const tensors = [...stacks.values()].flatMap((members) => {
    const [{ gguf, kind, role, shape, dimensions, expert, layer }] = members;
    if (gguf.pieces) return gguf.pieces.map((piece) => tensorOfPiece(piece, shape, type));
    const stacked = expert === undefined ? [] : [members.length];
    const own = gguf.dimensions ?? (dimensions.length > 2 ? [shape.rows, shape.columns] : dimensions);
    const isQuantized = kind === 'embedding' || (kind === 'linear' && role !== 'router');
    const weight = { name: gguf.name, type: isQuantized ? type : 'F32', dimensions: [...stacked, ...own] };
    const bias = {
      name: gguf.name.replace(/weight$/, 'bias'),
      type: 'F32',
      dimensions: [...stacked, shape.rows],
    };
    return family === 'gpt-oss' && kind === 'linear' && layer !== undefined ? [weight, bias] : [weight];
  });
  const ropes = Object.entries(ropeFactors).map(([name, { length }]) => ({
    name,
    type: 'F32',
    dimensions: [length],
  }));
  const values = encodeMetadata({ ...metadata, 'tokenizer.ggml.model': 'none' });
  const { header, bytes } = planGguf(new Map(values), [...ropes, ...tensors]);
  truncateSync(put(file, header), bytes);
  return { file, architecture };
}
