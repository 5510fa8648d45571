/** Seeded random models. They have the shapes and tails of real ones, and know no language. */

import { truncateSync } from 'node:fs';
import path from 'node:path';

import { randomLcg, randomNormal } from 'd3';

import { bf16, frame, put, saveTensors } from './files.mjs';

export function normals(count, seed = 1) {
  const next = randomNormal.source(randomLcg(seed))();
  return Float32Array.from({ length: count }, next);
}

function llamaShapes({ layers = 2, width = 128, hidden = 256, kv = 64, vocabulary = 64 } = {}) {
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
    tie_word_embeddings: true,
  };
  return {
    config,
    shapes: [
      ['model.embed_tokens.weight', [vocabulary, width]],
      ...blocks.flat(),
      ['model.norm.weight', [width]],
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

/** `edit` may change the tensors before they are saved. */
export function saveLlama(folder, sizes, edit = () => {}) {
  const { config, shapes } = llamaShapes(sizes);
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
  const { config, shapes } = llamaShapes(sizes);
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
