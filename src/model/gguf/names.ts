/** What GGUF calls each module of a decoder, and how it rearranges some. */

import type { Architecture, Layer, Mlp } from '../architecture';

export interface GgufModule {
  /** Without `.weight`. */
  name: string;
  /** The same without its layer. */
  kind: string;
  layer?: number;
  /** Its place in a stack of experts. */
  expert?: number;
  /** Set if the rows of each head are interleaved. */
  headDim?: number;
  /** What is added to a norm's gain. */
  shift?: number;
}

/** By the module's name in transformers. `family` is `general.architecture`. */
export function ggufModules(architecture: Architecture, family: string): Map<string, GgufModule> {
  const { embedding, positionTable, finalNorm, head, layers, norm } = architecture;
  const modules = new Map<string, GgufModule>();
  const add = (
    module: string | undefined,
    kind: string,
    place: Omit<GgufModule, 'name' | 'kind'> = {},
  ): void => {
    const name = place.layer === undefined ? kind : `blk.${place.layer}.${kind}`;
    if (module && !modules.has(module))
      modules.set(module, { name, kind, ...place, shift: kind.endsWith('norm') ? norm.gainOffset : 0 });
  };

  const addLayer = ({ prefix, modules: own, attention, mlp }: Layer, layer: number): void => {
    const addOwn = (module: string | undefined, kind: string, more = {}): void =>
      add(module && prefix + module, kind, { layer, ...more });
    const addMlp = ({ inputs, output }: Mlp, expert?: number): void => {
      const kinds = [...(inputs.length > 1 ? ['ffn_gate'] : []), 'ffn_up', 'ffn_down'];
      [...inputs, output].forEach((module, index) =>
        addOwn(module, kinds[index] + (expert === undefined ? '' : '_exps'), { expert }),
      );
    };
    const turned = family === 'llama' ? { headDim: attention.headDim } : {};
    addOwn(own.attentionNorm, 'attn_norm');
    if (own.qkv.length === 1) addOwn(own.qkv[0], 'attn_qkv');
    else own.qkv.forEach((module, index) => addOwn(module, `attn_${'qkv'[index]}`, index < 2 ? turned : {}));
    addOwn(own.queryNorm, 'attn_q_norm');
    addOwn(own.keyNorm, 'attn_k_norm');
    addOwn(own.output, 'attn_output');
    addOwn(own.attentionOutputNorm, 'post_attention_norm');
    addOwn(own.mlpNorm, 'ffn_norm');
    addOwn(own.mlpOutputNorm, 'post_ffw_norm');
    if (!('router' in mlp)) return addMlp(mlp);
    addOwn(mlp.router, 'ffn_gate_inp');
    mlp.experts.forEach(addMlp);
  };

  add(embedding.module, 'token_embd');
  add(positionTable?.module, 'position_embd');
  layers.forEach(addLayer);
  add(finalNorm, 'output_norm');
  add(head, 'output');
  return modules;
}
