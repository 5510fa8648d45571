/** The fallback for tensors that no architecture declares: what each is for, as told by its name. */

import { folderName, type ModelWeight } from './model';

/** How one family of models names its decoder. */
interface Naming {
  /** Captures the layer, and the path of the module within it. */
  module: RegExp;
  /** The linear modules of a layer, in the order they run. */
  linears: string[];
  /** Runtimes fuse these into one matrix. */
  fused?: string[][];
  /** Weights are stored as [in, out]. */
  transposed?: boolean;
}

const NAMINGS: Naming[] = [
  {
    // Llama, and the many that follow it: Mistral, Mixtral, Qwen, Gemma, Phi-3.
    module: /^(?:language_model\.)?(?:model\.)?(?:language_model\.)?layers\.(\d+)\.(.+)\.weight$/,
    linears: [
      'qkv_proj',
      'q_proj',
      'k_proj',
      'v_proj',
      'o_proj',
      'gate_up_proj',
      'gate_proj',
      'up_proj',
      'down_proj',
      'w1',
      'w3',
      'w2',
    ],
    fused: [
      ['q_proj', 'k_proj', 'v_proj'],
      ['gate_proj', 'up_proj'],
      ['w1', 'w3'],
    ],
  },
  {
    // OPT
    module: /^(?:model\.)?decoder\.layers\.(\d+)\.(.+)\.weight$/,
    linears: ['q_proj', 'k_proj', 'v_proj', 'out_proj', 'fc1', 'fc2'],
    fused: [['q_proj', 'k_proj', 'v_proj']],
  },
  {
    // GGUF
    module: /^blk\.(\d+)\.(.+)\.weight$/,
    linears: [
      'attn_qkv',
      'attn_q',
      'attn_k',
      'attn_v',
      'attn_output',
      'ffn_gate',
      'ffn_up',
      'ffn_down',
      'ffn_gate_exps',
      'ffn_up_exps',
      'ffn_down_exps',
    ],
    fused: [
      ['attn_q', 'attn_k', 'attn_v'],
      ['ffn_gate', 'ffn_up'],
    ],
  },
  {
    // GPT-2
    module: /^(?:transformer\.)?h\.(\d+)\.(.+)\.weight$/,
    linears: ['attn.c_attn', 'attn.c_proj', 'mlp.c_fc', 'mlp.c_proj'],
    transposed: true,
  },
];

/** Captures the layer, and the path of the module within it. */
const VISION_TOWER =
  /(?:^|\.)(?:visual|vision_tower|vision_model)\.(?:.*?\.)?(?:blocks|layers)\.(\d+)\.(.+)\.weight$/;

/** `modelType` is config.json's: GPT-2's names are borrowed by models that store [out, in]. */
export function guessRole(weight: ModelWeight, modelType?: string): Pick<ModelWeight, 'role' | 'place'> {
  if (weight.dimensions.length < 2) return {};
  const name = folderName(weight);
  const [, depth, projection] = VISION_TOWER.exec(name) ?? [];
  if (projection) return { place: { layer: Number(depth), projection, order: 0, tower: 'Vision tower' } };

  for (const { module, linears, fused = [], transposed = false } of NAMINGS) {
    const [, index, path = ''] = module.exec(name) ?? [];
    const linear = linears.find((known) => `.${path}`.endsWith(`.${known}`));
    if (!linear) continue;
    const layer = Number(index);
    const set = fused.find((members) => members.includes(linear));
    const number = /experts\.(\d+)\./.exec(path)?.[1];
    const expert = number === undefined ? undefined : Number(number);
    const owner = number ? `expert ${number} ` : path.includes('shared_expert') ? 'shared ' : '';
    return {
      role: {
        layer,
        fusedSet: set && `${layer}.${path.slice(0, -linear.length)}${set.join('+')}`,
        transposed: transposed && modelType === 'gpt2',
      },
      place: {
        layer,
        projection: owner + linear,
        order: linears.indexOf(linear) + (owner ? linears.length * ((expert ?? -1) + 2) : 0),
        expert,
      },
    };
  }
  return {};
}
