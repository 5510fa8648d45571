/** Experts that a folder stores as a few tensors for each layer, seen as the matrices that a fine-tune would store. */

import { group, range } from 'd3-array';

import { denseWeight } from '../checkpoint/open';
import { sameShape } from '../protocol/geometry';
import { itemAt } from '../protocol/lists';
import { folderName, holdsFloats, type ModelWeight } from './model';

/** transformers stacks the experts of these families only if the matrices are called `w1`, `w3` and `w2`. */
const NUMBERED = new Set([
  'deepseek_v4',
  'kimi_linear',
  'lfm2_moe',
  'minimax',
  'minimax_m2',
  'minimax_m3_vl',
  'mixtral',
  'phimoe',
]);

/** The families whose experts transformers 5.17 loads only as stacks. */
const ONLY_STACKS =
  /^(aria|diffusion_gemma|gemma4|gpt_oss|granitemoe|hy_v4|inkling|jetmoe|mistral4|openai_privacy_filter|qwen3_vl_moe|step3p7|zaya)/;

export const takesOnlyStacks = (modelType = ''): boolean => ONLY_STACKS.test(modelType);

const DOWN = /(?<=experts\.)down_proj$/;

/**
 * Takes apart `gate_up_proj`, [experts, 2 × intermediate, hidden], or `up_proj` where there is no gate,
 * and `down_proj`, [experts, hidden, intermediate]. Stacks of [experts, in, out] stay whole, since
 * transformers could not load Qwen3-VL-MoE's or gpt-oss's apart.
 */
export function withExpertsApart(weights: ModelWeight[], modelType = ''): ModelWeight[] {
  const byName = new Map(weights.map((weight) => [folderName(weight), weight]));
  const [gate, up, down] = NUMBERED.has(modelType)
    ? (['w1', 'w3', 'w2'] as const)
    : (['gate_proj', 'up_proj', 'down_proj'] as const);
  const apart = new Map<ModelWeight, ModelWeight>();
  for (const [name, second] of byName) {
    // Experts with biases are gpt-oss's, whose gate and up are interleaved.
    if (!DOWN.test(name) || name.includes('shared_experts') || byName.has(`${name}_bias`)) continue;
    const gated = byName.get(name.replace(DOWN, 'gate_up_proj'));
    const first = gated ?? byName.get(name.replace(DOWN, 'up_proj'));
    if (!first || ![first, second].every(isPlainStack)) continue;
    const projections = gated ? [gate, up] : [up];
    const [experts = 0, hidden, intermediate = 0] = second.dimensions;
    if (String(first.dimensions) !== String([experts, projections.length * intermediate, hidden])) continue;
    apart.set(first, unstacked(first, projections));
    apart.set(second, unstacked(second, [down]));
  }
  const views = weights.map((weight) => apart.get(weight) ?? weight);
  return takesOnlyStacks(modelType) && modelType !== 'gpt_oss' ? withTheirStacks(views) : views;
}

const isPlainStack = (weight: ModelWeight): boolean =>
  weight.kind === 'dense' && !!weight.isVerbatim && weight.dimensions.length === 3 && holdsFloats(weight);

const memberNames = (stack: string, experts: number, projections: string[]): string[] =>
  range(experts).flatMap((expert) =>
    projections.map((projection) => stack.replace(/\w+$/, `${expert}.${projection}.weight`)),
  );

/** Each matrix is a run of the stack's bytes, so nothing is copied. */
function unstacked(weight: ModelWeight, projections: string[]): ModelWeight {
  const { dimensions } = weight;
  const [experts = 0, rows = 0, columns = 0] = dimensions;
  const name = folderName(weight);
  const names = memberNames(name, experts, projections);

  const entry = itemAt(weight.entries, 0);
  const bytes = entry.bytes / names.length;
  const stack = { name, dimensions, members: names };
  const members = names.map((member, index) => ({
    ...denseWeight({
      ...entry,
      name: member,
      dimensions: [rows / projections.length, columns],
      offset: entry.offset + index * bytes,
      bytes,
    }),
    stack,
  }));
  return { ...weight, members };
}

/** Quantized experts are stored apart. This tells each its stack, so that they go back into it as floats. */
function withTheirStacks(weights: ModelWeight[]): ModelWeight[] {
  const stackNameOf = (weight: ModelWeight): string | undefined => {
    const [, prefix, projection] =
      /^(.*experts\.)\d+\.(gate|up|down)_proj\.weight$/.exec(folderName(weight)) ?? [];
    return prefix && `${prefix}${projection === 'down' ? 'down' : 'gate_up'}_proj`;
  };
  const stacks = new Map<ModelWeight, ModelWeight['stack']>();
  for (const [name, found] of group(weights, stackNameOf)) {
    if (!name) continue;
    const projections = DOWN.test(name) ? ['down_proj'] : ['gate_proj', 'up_proj'];
    const experts = Math.ceil(found.length / projections.length);
    const members = memberNames(name, experts, projections);
    const { rows, columns } = itemAt(found, 0).shape;
    const present = new Set(found.filter(({ shape }) => sameShape(shape, { rows, columns })).map(folderName));
    if (!members.every((member) => present.has(member))) continue;
    const stack = { name, dimensions: [experts, projections.length * rows, columns], members };
    for (const weight of found) stacks.set(weight, stack);
  }
  return weights.map((weight) => (stacks.has(weight) ? { ...weight, stack: stacks.get(weight) } : weight));
}
