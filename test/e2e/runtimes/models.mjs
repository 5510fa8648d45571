/** The models that the runtimes are given. Each function takes a folder that it may fill, and gives the model's path. */

import { copyFileSync } from 'node:fs';
import path from 'node:path';

import { bf16, put, root, saveTensors } from '../../support/files.mjs';
import { normals } from '../../support/synthetic.mjs';

const SAMPLE = path.join(root, 'media/sample');

const WIDTH = 256;
const VOCABULARY = 1024;
const EXPERTS = 4;
const EXPERT_WIDTH = 128;
const HEAD = 128;
const TOWER = 32;
const LAYER_TYPES = ['linear_attention', 'full_attention'];

const TEXT_CONFIG = {
  model_type: 'qwen3_5_moe_text',
  dtype: 'bfloat16',
  vocab_size: VOCABULARY,
  hidden_size: WIDTH,
  hidden_act: 'silu',
  rms_norm_eps: 1e-6,
  max_position_embeddings: 256,
  num_hidden_layers: LAYER_TYPES.length,
  layer_types: LAYER_TYPES,
  full_attention_interval: LAYER_TYPES.length,
  num_attention_heads: 2,
  num_key_value_heads: 1,
  head_dim: HEAD,
  linear_conv_kernel_dim: 4,
  linear_num_key_heads: 1,
  linear_num_value_heads: 2,
  linear_key_head_dim: HEAD,
  linear_value_head_dim: HEAD,
  num_experts: EXPERTS,
  num_experts_per_tok: 2,
  moe_intermediate_size: EXPERT_WIDTH,
  shared_expert_intermediate_size: EXPERT_WIDTH,
  tie_word_embeddings: false,
  rope_parameters: {
    rope_type: 'default',
    rope_theta: 10000,
    partial_rotary_factor: 0.25,
    mrope_interleaved: true,
    mrope_section: [6, 5, 5],
  },
};

const VISION_CONFIG = {
  model_type: 'qwen3_5_moe_vision',
  depth: 1,
  hidden_size: TOWER,
  intermediate_size: TOWER,
  out_hidden_size: WIDTH,
  num_heads: 1,
  num_position_embeddings: 16,
  patch_size: 16,
  spatial_merge_size: 2,
  temporal_patch_size: 2,
};

const MIXERS = {
  linear_attention: {
    'linear_attn.in_proj_qkv.weight': [4 * HEAD, WIDTH],
    'linear_attn.in_proj_z.weight': [2 * HEAD, WIDTH],
    'linear_attn.in_proj_a.weight': [2, WIDTH],
    'linear_attn.in_proj_b.weight': [2, WIDTH],
    'linear_attn.conv1d.weight': [4 * HEAD, 1, 4],
    'linear_attn.A_log': [2],
    'linear_attn.dt_bias': [2],
    'linear_attn.norm.weight': [HEAD],
    'linear_attn.out_proj.weight': [WIDTH, 2 * HEAD],
  },
  full_attention: {
    'self_attn.q_proj.weight': [4 * HEAD, WIDTH],
    'self_attn.k_proj.weight': [HEAD, WIDTH],
    'self_attn.v_proj.weight': [HEAD, WIDTH],
    'self_attn.q_norm.weight': [HEAD],
    'self_attn.k_norm.weight': [HEAD],
    'self_attn.o_proj.weight': [WIDTH, 2 * HEAD],
  },
};

const EVERY_LAYER = {
  'input_layernorm.weight': [WIDTH],
  'post_attention_layernorm.weight': [WIDTH],
  'mlp.gate.weight': [EXPERTS, WIDTH],
  'mlp.experts.gate_up_proj': [EXPERTS, 2 * EXPERT_WIDTH, WIDTH],
  'mlp.experts.down_proj': [EXPERTS, WIDTH, EXPERT_WIDTH],
  'mlp.shared_expert.gate_proj.weight': [EXPERT_WIDTH, WIDTH],
  'mlp.shared_expert.up_proj.weight': [EXPERT_WIDTH, WIDTH],
  'mlp.shared_expert.down_proj.weight': [WIDTH, EXPERT_WIDTH],
  'mlp.shared_expert_gate.weight': [1, WIDTH],
};

/** Each has a bias too. */
const TOWER_MODULES = {
  'patch_embed.proj': [TOWER, 3, 2, 16, 16],
  'blocks.0.norm1': [TOWER],
  'blocks.0.norm2': [TOWER],
  'blocks.0.attn.qkv': [3 * TOWER, TOWER],
  'blocks.0.attn.proj': [TOWER, TOWER],
  'blocks.0.mlp.linear_fc1': [TOWER, TOWER],
  'blocks.0.mlp.linear_fc2': [TOWER, TOWER],
  'merger.norm': [TOWER],
  'merger.linear_fc1': [4 * TOWER, 4 * TOWER],
  'merger.linear_fc2': [WIDTH, 4 * TOWER],
};

/** Each product keeps the size of its input, so that every branch counts. The head makes sharp predictions. */
function randomTensor(name, shape, seed) {
  const values = normals(
    shape.reduce((count, length) => count * length),
    seed,
  );
  const mean = name.endsWith('linear_attn.norm.weight') ? 1 : 0;
  const gain = name.startsWith('lm_head') ? 3 : name.includes('embed_tokens') ? Math.sqrt(WIDTH) : 1;
  const spread = shape.length === 1 ? 0.1 : gain / Math.sqrt(shape.at(-1));
  return bf16(
    shape,
    values.map((value) => mean + spread * value),
  );
}

/** A random Qwen3.5 MoE, saved as its releases are: in a wrapper with a vision tower, with stacked experts. */
function saveMixture(folder) {
  const shapes = [
    ['lm_head.weight', [VOCABULARY, WIDTH]],
    ['model.language_model.embed_tokens.weight', [VOCABULARY, WIDTH]],
    ['model.language_model.norm.weight', [WIDTH]],
    ...LAYER_TYPES.flatMap((type, layer) =>
      Object.entries({ ...MIXERS[type], ...EVERY_LAYER }).map(([name, shape]) => [
        `model.language_model.layers.${layer}.${name}`,
        shape,
      ]),
    ),
    ['model.visual.pos_embed.weight', [16, TOWER]],
    ...Object.entries(TOWER_MODULES).flatMap(([name, shape]) => [
      [`model.visual.${name}.weight`, shape],
      [`model.visual.${name}.bias`, [shape[0]]],
    ]),
  ];
  const tensors = shapes.map(([name, shape], index) => [name, randomTensor(name, shape, index + 1)]);
  saveTensors(path.join(folder, 'model.safetensors'), Object.fromEntries(tensors), { format: 'pt' });
  put(path.join(folder, 'config.json'), {
    architectures: ['Qwen3_5MoeForConditionalGeneration'],
    model_type: 'qwen3_5_moe',
    dtype: 'bfloat16',
    tie_word_embeddings: false,
    text_config: TEXT_CONFIG,
    vision_config: VISION_CONFIG,
  });
  for (const file of ['tokenizer.json', 'tokenizer_config.json'])
    copyFileSync(path.join(SAMPLE, file), path.join(folder, file));
  return folder;
}

export const MODELS = { dense: () => SAMPLE, moe: saveMixture };
