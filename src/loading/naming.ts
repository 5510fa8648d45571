/** The fallback for tensors that no architecture declares: what each is for, as told by its name and shape. */

import { rollup } from 'd3-array';

import { itemAt } from '../protocol/lists';
import type { Model, ModelWeight } from './model';
import { findTowers, type Tower } from './towers';

type Guess = Pick<ModelWeight, 'role' | 'place' | 'whyKept'>;

const SELF_ATTENTION = 'Self-attention';

/** The first that matches a module's path names its mixer. `step` is when that runs in a layer. */
const MIXERS: { title: string; words: RegExp; step: number }[] = [
  { title: 'Experts', words: /expert|_exps|_shexp|moe\./, step: 3 },
  { title: 'Cross-attention', words: /cross|encoder_attn|EncDecAttention/i, step: 1 },
  { title: 'Linear attention', words: /linear_attn/, step: 0 },
  { title: SELF_ATTENTION, words: /attn|attention|\b[qkvo]_proj/i, step: 0 },
  { title: 'State space', words: /mamba|ssm|mixer\.(in|x|out)_proj/, step: 0 },
  { title: 'Convolution', words: /conv/, step: 0 },
  { title: 'MLP', words: /mlp|\bff|feed_?forward|dense|\bfc|\b(gate|up|down)_proj|\blinear\d/i, step: 2 },
];
const LAST_STEP = 4;

/** What families call the projections of a mixer, in the order they run. */
const PROJECTIONS = [
  /qkv|query_key_value|c_attn|in_proj$/i,
  /(\b|_)w?(q|query)(\b|_)/,
  /(\b|_)w?(k|kv|key)(\b|_)/,
  /(\b|_)w?(v|value)(\b|_)/,
  /gate_(up_)?(proj|exps|shexp)|ffn_gate$|\bw1$|wi_0$/,
  /(\b|_)up(\b|_)|\bw3$|\bwi(_1)?$|fc_?(1|in)$|c_fc|lin(ear)?_?1$|h_to_4h|intermediate|input_linear/i,
  /(\b|_)(w?o|out|output|down|w2|c_proj)(\b|_)|fc_?(2|out)$|lin(ear)?_?2$|4h_to_h|\b(proj|dense)$/i,
];
/** Between the projections into a mixer and the one out of it. */
const UNKNOWN_PROJECTION = PROJECTIONS.length - 1.5;

/** Runtimes fuse the siblings that match one of these into one matrix. */
const FUSED = [
  /^(attn_|w)?(q|k|v|query|key|value)(_proj)?$/,
  /^(gate_proj|up_proj|w1|w3|ffn_gate|ffn_up)$/,
  /^(q_a_proj|kv_a_proj_with_mqa)$/,
  /^in_proj_(qkv|z)$/,
];

/** Matrices in a layer that are no projections, and what they are. */
const NOT_PROJECTIONS: [words: RegExp, what: string][] = [
  [/router|gate_inp|shared_expert_gate|(mlp|moe|mixer|feed_forward|ffn)\.gate(\.|$)/, 'a router'],
  [/emb|relative_attention_bias|rel_b$|\bwpe$/, 'an embedding or a table of positions'],
  [/conv1d|norm$/, 'a convolution or a norm'],
  [/shared_head|eh_proj/, 'part of the draft layer'],
  [/in_proj_(a|b|ba)$|dt_proj|ssm_(alpha|beta|dt)$/, 'a small gate, which runtimes keep in floats'],
];

/** These say nothing without the module that holds them. */
const VAGUE = /^(dense|proj|linear|c_\w+|\d+)$/;

/** The same module in every layer of a tower. */
interface Row {
  module: string;
  projection: string;
  mixer?: string;
  expert?: number;
  /** Compared from the left. */
  sortKey: number[];
  fusedSet?: string;
}

export function guessRoles(model: Model): { guesses: Map<ModelWeight, Guess>; hasDecoder: boolean } {
  const { towers, decoder } = findTowers(model);
  const guesses = new Map<ModelWeight, Guess>();
  let order = 0;
  for (const tower of towers) {
    const { rows, kept } = rowsOf(tower);
    const placed = new Map(rows.map((row) => [row.module, { ...row, order: order++ }]));
    const isPlainDecoder = tower === decoder && !rows.some(({ mixer }) => mixer === 'Cross-attention');
    for (const { weight, layer, module } of tower.weights) {
      const row = placed.get(module);
      if (!row) {
        guesses.set(weight, { whyKept: kept.get(module) });
        continue;
      }
      const role = {
        layer,
        fusedSet: row.fusedSet && `${tower.stack}.${layer}.${row.fusedSet}`,
        // GPT-2's names are borrowed by models that store [out, in].
        transposed: model.modelType === 'gpt2',
      };
      guesses.set(weight, {
        role: decoder && tower !== decoder ? undefined : role,
        place: {
          layer,
          projection: row.projection,
          order: row.order,
          mixer: isPlainDecoder && row.mixer === SELF_ATTENTION ? 'Attention' : row.mixer,
          expert: row.expert,
          tower: tower.title,
        },
      });
    }
  }
  return { guesses, hasDecoder: !!decoder };
}

/** The projections in the order they run, and what each other module is. */
function rowsOf({ weights }: Tower): { rows: Row[]; kept: Map<string, string> } {
  const rows: Row[] = [];
  const kept = new Map<string, string>();
  for (const [module, weight] of new Map(weights.map(({ module, weight }) => [module, weight]))) {
    const what = whatElse(module, weight);
    if (what) kept.set(module, what);
    else rows.push(rowOf(module));
  }
  const labelOf = ({ mixer, projection }: Row): string => `${mixer} ${projection}`;
  const counts = rollup(rows, ({ length }) => length, labelOf);
  const distinct = rows.map((row) =>
    counts.get(labelOf(row)) === 1 ? row : { ...row, projection: row.module },
  );
  return { rows: distinct.sort(compareRows), kept };
}

function whatElse(module: string, { shape: { rows, columns } }: ModelWeight): string | undefined {
  const named = NOT_PROJECTIONS.find(([words]) => words.test(module));
  if (named) return named[1];
  if (PROJECTIONS.some((words) => words.test(module))) return undefined;
  // It would save next to nothing, and is often too narrow for a block.
  const side = Math.min(rows, columns);
  const isThin = side < 128 && 8 * side <= Math.max(rows, columns);
  return side < 16 || isThin ? 'a small table' : undefined;
}

function rowOf(module: string): Row {
  const parts = module.split('.');
  const label = parts
    .slice(
      Math.max(
        0,
        parts.findLastIndex((part) => !VAGUE.test(part)),
      ),
    )
    .join('.');
  const number = /experts\.(?:expert_)?(\d+)\./.exec(module)?.[1];
  const expert = number === undefined ? undefined : Number(number);
  const isShared = module.includes('shared_expert');
  const owner = expert === undefined ? (isShared ? 'shared ' : '') : `expert ${expert} `;

  const mixer = MIXERS.find(({ words }) => words.test(module));
  const position = PROJECTIONS.findIndex((words) => words.test(label));
  const fused = FUSED.findIndex((words) => words.test(label));
  // Swin numbers blocks within its layers.
  const block = Number(/^\w*blocks\.(\d+)\./.exec(module)?.[1] ?? 0);
  return {
    module,
    projection: owner + label,
    mixer: mixer?.title,
    expert,
    sortKey: [
      block,
      mixer?.step ?? LAST_STEP,
      mixer ? MIXERS.indexOf(mixer) : 0,
      expert ?? (isShared ? -2 : -1),
      position < 0 ? UNKNOWN_PROJECTION : position,
    ],
    fusedSet: fused < 0 ? undefined : `${module.slice(0, -label.length)}${fused}`,
  };
}

function compareRows(a: Row, b: Row): number {
  const difference = a.sortKey.map((value, index) => value - itemAt(b.sortKey, index)).find(Boolean);
  return difference ?? a.module.localeCompare(b.module, 'en', { numeric: true });
}
