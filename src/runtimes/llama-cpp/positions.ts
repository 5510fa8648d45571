/** Each tensor's place in its model, as llama-quantize reckons it for the rules of a mix. */

import { ascending, sort } from 'd3-array';

import type { TensorCategory, TensorPosition } from '../../formats/mixes';
import {
  allModules,
  type Architecture,
  attentionsOf,
  branchesOf,
  draftModules,
  isTied,
} from '../../model/architecture';
import type { Module } from '../../model/modules';

const CATEGORIES: [RegExp, TensorCategory][] = [
  [/^output$/, 'head'],
  [/^(per_layer_)?token_embd$/, 'embedding'],
  [/^attn_q$/, 'query'],
  [/^attn_k$/, 'key'],
  [/^attn_(v|qkv)$/, 'value'],
  [/^attn_output$/, 'attentionOutput'],
  [/^ffn_gate/, 'gate'],
  [/^ffn_up/, 'up'],
  [/^ffn_down/, 'down'],
];

function categoryOf({ gguf }: Module, architecture: Architecture): TensorCategory {
  // A weight in pieces has one type, so a rule for any piece holds for all.
  const kinds = gguf.pieces?.map(({ name }) => name.replace(/^blk\.\d+\.|\.weight$/g, '')) ?? [gguf.kind];
  const [, category = 'other'] = CATEGORIES.find(([kind]) => kinds.some((own) => kind.test(own))) ?? [];
  return category === 'embedding' && isTied(architecture) ? 'head' : category;
}

/** Of the first layer. Where a GGUF lists the key heads by layer, one without attention has none. */
function sharingOf(architecture: Architecture): number {
  const [attention] = attentionsOf(architecture);
  const listed = architecture.hyperparameters?.['attention.head_count_kv'];
  const startsWithout = listed instanceof Int32Array && listed[0] === 0;
  return attention && !startsWithout ? Math.floor(attention.heads / attention.kvHeads) : 0;
}

/**
 * By GGUF name, for the matrices that a mix gives a type. `family` is the `general.architecture`.
 * llama-quantize does not count a tensor that `isNamed` in its list of types.
 */
export function positionsIn(
  architecture: Architecture,
  family: string,
  hasImportance: boolean,
  isNamed: (name: string) => boolean,
): Map<string, TensorPosition> {
  const layers = architecture.layers.length + (architecture.draft?.layers.length ?? 0);
  const experts = branchesOf(architecture).find(({ mixer }) => mixer.experts)?.mixer.experts?.count ?? 0;
  const sharing = sharingOf(architecture);
  const is70B = layers === 80 && (family === 'qwen2' || (family === 'llama' && sharing > 1 && experts !== 8));

  const modules = sort(
    [...allModules(architecture), ...draftModules(architecture)].filter(
      (module) => isMatrix(module) && !module.expert,
    ),
    (a, b) => ascending(a.layer ?? -1, b.layer ?? -1) || ascending(a.gguf.name, b.gguf.name),
  );
  const values = modules.filter((module) => categoryOf(module, architecture) === 'value').length;
  const counted = new Map<TensorCategory, number>();
  const positions = new Map<string, TensorPosition>();
  for (const module of modules) {
    const category = categoryOf(module, architecture);
    const ordinal = counted.get(category) ?? 0;
    if (!isNamed(module.gguf.name)) counted.set(category, ordinal + 1);
    const goesByLayer = category !== 'value' && experts > 1;
    positions.set(module.gguf.name, {
      category,
      width: module.shape.columns,
      isStack: module.expert !== undefined,
      ordinal,
      index: goesByLayer ? (module.layer ?? 0) : ordinal,
      count: category === 'value' ? values : layers,
      sharing,
      experts,
      is70B,
      hasImportance,
    });
  }
  return positions;
}

const isMatrix = (module: Module): boolean =>
  module.kind === 'embedding' || (module.kind === 'linear' && module.role !== 'router');
