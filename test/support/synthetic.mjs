/** Seeded random models. They have the shapes and tails of real ones, and know no language. */

import { truncateSync } from 'node:fs';
import path from 'node:path';

import { randomLcg, randomNormal, range } from 'd3';

import { bf16, bytesOf, frame, put, saveTensors } from './files.mjs';

export function normals(count, seed = 1) {
  const next = randomNormal.source(randomLcg(seed))();
  return Float32Array.from({ length: count }, next);
}

function llamaShapes({
  layers = 2,
  width = 128,
  hidden = 256,
  kv = 64,
  vocabulary = 64,
  isTied = true,
} = {}) {
  const block = {
    input_layernorm: [width],
    'self_attn.q_proj': [width, width],
    'self_attn.k_proj': [kv, width],
    'self_attn.v_proj': [kv, width],
    'self_attn.o_proj': [width, width],
    post_attention_layernorm: [width],
    'mlp.gate_proj': [hidden, width],
    'mlp.up_proj': [hidden, width],
    'mlp.down_proj': [width, hidden],
  };
  const blocks = Array.from({ length: layers }, (_, layer) =>
    Object.entries(block).map(([name, shape]) => [`model.layers.${layer}.${name}.weight`, shape]),
  );
  const config = {
    architectures: ['LlamaForCausalLM'],
    model_type: 'llama',
    dtype: 'bfloat16',
    hidden_size: width,
    intermediate_size: hidden,
    num_hidden_layers: layers,
    num_attention_heads: width / 32,
    num_key_value_heads: kv / 32,
    vocab_size: vocabulary,
    tie_word_embeddings: isTied,
  };
  return {
    config,
    shapes: [
      ['model.embed_tokens.weight', [vocabulary, width]],
      ...blocks.flat(),
      ['model.norm.weight', [width]],
      ...(isTied ? [] : [['lm_head.weight', [vocabulary, width]]]),
    ],
  };
}

function weights([rows, columns], seed) {
  if (!columns) return new Float32Array(rows).fill(1);
  const spread = (count, salt) => normals(count, seed + salt).map((z) => Math.exp(0.35 * z));
  const [byRow, byColumn] = [spread(rows, 1000), spread(columns, 2000)];
  return normals(rows * columns, seed).map(
    (z, i) => 0.02 * z * byRow[Math.floor(i / columns)] * byColumn[i % columns],
  );
}

/** Qwen3-MoE, with a matrix for each projection of each expert, or with transformers' two stacks. */
function mixtureShapes({ experts, perToken, isStacked, ...sizes }) {
  const { layers, width, hidden } = sizes;
  const llama = llamaShapes(sizes);
  const apart = Array.from({ length: experts }, (_, expert) => [
    [`mlp.experts.${expert}.gate_proj.weight`, [hidden, width]],
    [`mlp.experts.${expert}.up_proj.weight`, [hidden, width]],
    [`mlp.experts.${expert}.down_proj.weight`, [width, hidden]],
  ]);
  const stacks = [
    ['mlp.experts.gate_up_proj', [experts, 2 * hidden, width]],
    ['mlp.experts.down_proj', [experts, width, hidden]],
  ];
  const added = [
    ['self_attn.q_norm.weight', [32]],
    ['self_attn.k_norm.weight', [32]],
    ['mlp.gate.weight', [experts, width]],
    ...(isStacked ? stacks : apart.flat()),
  ];
  const mixtures = Array.from({ length: layers }, (_, layer) =>
    added.map(([name, shape]) => [`model.layers.${layer}.${name}`, shape]),
  );
  return {
    config: {
      ...llama.config,
      architectures: ['Qwen3MoeForCausalLM'],
      model_type: 'qwen3_moe',
      head_dim: 32,
      moe_intermediate_size: hidden,
      num_experts: experts,
      num_experts_per_tok: perToken,
      norm_topk_prob: true,
    },
    shapes: [...llama.shapes.filter(([name]) => !name.includes('.mlp.')), ...mixtures.flat()],
  };
}

const shapesOf = (sizes) => (sizes?.experts ? mixtureShapes(sizes) : llamaShapes(sizes));

/** With `experts` and `perToken` among its sizes, it is a mixture. `edit` may change the tensors before they are saved. */
export function saveLlama(folder, sizes, edit = () => {}) {
  const { config, shapes } = shapesOf(sizes);
  const tensors = Object.fromEntries(
    shapes.map(([name, shape], index) => [name, bf16(shape, weights(shape, index + 1))]),
  );
  edit(tensors);
  saveTensors(path.join(folder, 'model.safetensors'), tensors, { format: 'pt' });
  put(path.join(folder, 'config.json'), config);
  return folder;
}

/** BF16 zeros of any size, in files that take no disk. */
export function saveSparseLlama(folder, sizes, shards = 1) {
  const { config, shapes } = shapesOf(sizes);
  const perShard = Math.ceil(shapes.length / shards);
  const weightMap = {};
  for (let shard = 0; shard * perShard < shapes.length; shard++) {
    const file = shards > 1 ? `model-${shard + 1}.safetensors` : 'model.safetensors';
    let end = 0;
    const entries = shapes.slice(shard * perShard, (shard + 1) * perShard).map(([name, shape]) => {
      weightMap[name] = file;
      return [name, { dtype: 'BF16', shape, data_offsets: [end, (end += shape.reduce((a, b) => a * b, 2))] }];
    });
    const header = frame(Object.fromEntries(entries));
    truncateSync(put(path.join(folder, file), header), header.length + end);
  }
  if (shards > 1) put(path.join(folder, 'model.safetensors.index.json'), { weight_map: weightMap });
  put(path.join(folder, 'config.json'), config);
  return folder;
}

/** The same mixture as a GGUF of zeros, with its matrices in Q8_0. It has no tokenizer. */
export function saveSparseGguf(file, { layers, width, hidden, kv, vocabulary, experts, perToken }) {
  const u32 = (value) => bytesOf(Uint32Array.of(value));
  const u64 = (value) => bytesOf(BigUint64Array.of(BigInt(value)));
  const text = (value) => Buffer.concat([u64(value.length), Buffer.from(value)]);
  const counts = Object.entries({
    block_count: layers,
    context_length: 4096,
    embedding_length: width,
    feed_forward_length: hidden,
    'attention.head_count': width / 32,
    'attention.head_count_kv': kv / 32,
    'attention.key_length': 32,
    'attention.value_length': 32,
    expert_count: experts,
    expert_used_count: perToken,
    expert_feed_forward_length: hidden,
  });
  const metadata = [
    [text('general.architecture'), u32(8), text('qwen3moe')],
    [text('qwen3moe.attention.layer_norm_rms_epsilon'), u32(6), bytesOf(Float32Array.of(1e-6))],
    ...counts.map(([key, value]) => [text(`qwen3moe.${key}`), u32(4), u32(value)]),
  ];
  const layer = Object.entries({
    attn_norm: [width],
    attn_q: [width, width],
    attn_k: [kv, width],
    attn_v: [kv, width],
    attn_output: [width, width],
    attn_q_norm: [32],
    attn_k_norm: [32],
    ffn_norm: [width],
    ffn_gate_inp: [experts, width],
    ffn_gate_exps: [experts, hidden, width],
    ffn_up_exps: [experts, hidden, width],
    ffn_down_exps: [experts, width, hidden],
  });
  const shapes = [
    ['token_embd', [vocabulary, width]],
    ['output_norm', [width]],
    ...range(layers).flatMap((index) => layer.map(([name, shape]) => [`blk.${index}.${name}`, shape])),
  ];
  const aligned = (bytes) => 32 * Math.ceil(bytes / 32);
  let end = 0;
  const tensors = shapes.map(([name, shape]) => {
    const [type, bytesPerWeight] = shape.length === 1 ? [0, 4] : [8, 34 / 32];
    const start = end;
    end += aligned(shape.reduce((a, b) => a * b, bytesPerWeight));
    return [text(`${name}.weight`), u32(shape.length), ...shape.toReversed().map(u64), u32(type), u64(start)];
  });
  const opening = [Buffer.from('GGUF'), u32(3), u64(tensors.length), u64(metadata.length)];
  const header = Buffer.concat([opening, ...metadata, ...tensors].flat());
  truncateSync(put(file, header), aligned(header.length) + end);
  return file;
}
