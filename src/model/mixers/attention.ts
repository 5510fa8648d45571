/** Causal softmax attention with grouped queries. */

import { indices } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import type { Tensor } from '../../tensor/tensor';
import { type Linear, modulesOf, type Norm, type Outputs, outputsOf } from '../modules';
import { type Rope, ropeAngles } from '../rope';
import type { Scope } from '../scope';
import { type Mixer, type Ops, throughInner } from './mixer';

export interface AttentionOptions extends Partial<f.Attention> {
  heads: number;
  kvHeads: number;
  headDim: number;
  rope?: Rope;
  /** The name of one projection that holds q, k and v. */
  fused?: string;
  output?: string;
  /** Whether each head's queries and keys are normed. */
  qkNorm?: boolean;
  /** Whether `q_proj` also gives a sigmoid gate for each channel of the output. */
  outputGate?: boolean;
  /** Whether llama.cpp rotates neighbouring channels of this architecture, where transformers pairs i with i + half. */
  ggufInterleaves?: boolean;
}

export function attention(scope: Scope, options: AttentionOptions): Mixer {
  const { heads, kvHeads, headDim, rope, window, cap, scale = headDim ** -0.5, outputGate } = options;
  const [q, k, v] = declareQkv(scope, options);
  const readers = modulesOf([q, k, v]);
  const qNorm = options.qkNorm ? scope.norm('q_norm', 'attn_q_norm', headDim) : undefined;
  const kNorm = options.qkNorm ? scope.norm('k_norm', 'attn_k_norm', headDim) : undefined;
  const output = scope.linear(options.output ?? 'o_proj', 'attn_output', {
    rows: scope.hiddenSize,
    columns: heads * headDim,
  });
  const kernel = { headDim, scale, window, cap };
  const cacheEntry = { headDim, weights: readers.map(({ weight }) => weight) };

  /** [tokens, hiddenSize] to [tokens, heads × headDim] */
  function attend(ops: Ops, x: Tensor): Tensor {
    const angles = rope && ropeAngles(rope, x.shape.rows);
    const positioned = (channels: Tensor, norm?: Norm): Tensor => {
      const normed = norm ? ops.norm(norm, channels) : channels;
      return angles ? f.rotate(normed, angles, headDim) : normed;
    };
    const [fromQ, fromK, fromV] = ops.project([q, k, v], x);
    const [ungated, gate] = outputGate ? splitEachHead(fromQ, headDim) : [fromQ];
    const queries = positioned(ungated, qNorm);
    const keys = ops.cached(positioned(fromK, kNorm), { ...cacheEntry, kind: 'keys' });
    const values = ops.cached(fromV, { ...cacheEntry, kind: 'values' });
    const mixed = ops.costly(`${output.name} input`, (known) =>
      f.attend(queries, keys, values, kernel, known),
    );
    return gate ? f.gate(gate, 'sigmoid', mixed) : mixed;
  }

  return {
    title: outputGate ? 'Gated attention' : 'Attention',
    modules: [...readers, ...(qNorm && kNorm ? [qNorm, kNorm] : []), output],
    ...throughInner(
      readers,
      {
        kind: 'heads',
        heads: { count: heads, groups: kvHeads, headDim },
        // A gate acts channel by channel, so a scale passes through it and a rotation does not.
        folds: { scale: v, rotation: outputGate ? undefined : v },
        activation: attend,
      },
      output,
    ),
    attention: { ...kernel, heads, kvHeads, rope },
    hyperparameters: {
      'attention.head_count': heads,
      'attention.head_count_kv': kvHeads,
      'attention.key_length': headDim,
      'attention.value_length': headDim,
    },
    traits: { 'attention scale': scale, 'cap on attention scores': cap },
  };
}

function declareQkv(scope: Scope, options: AttentionOptions): [Outputs, Outputs, Outputs] {
  const { heads, kvHeads, headDim, fused, outputGate, ggufInterleaves } = options;
  const queryRows = heads * headDim * (outputGate ? 2 : 1);
  const keyRows = kvHeads * headDim;
  const declare = (path: string, kind: string, rows: number, more: Parameters<Scope['linear']>[3]): Linear =>
    scope.linear(path, kind, { rows, columns: scope.hiddenSize }, more);

  if (fused) {
    const module = declare(fused, 'attn_qkv', queryRows + 2 * keyRows, { makesScores: true });
    return [
      { module, start: 0, count: queryRows },
      { module, start: queryRows, count: keyRows },
      { module, start: queryRows + keyRows, count: keyRows },
    ];
  }
  const fusedSet = 'qkv_proj';
  const rowOrder = ggufInterleaves ? interleaved(headDim) : undefined;
  return [
    outputsOf(declare('q_proj', 'attn_q', queryRows, { fusedSet, rowOrder, makesScores: true })),
    outputsOf(declare('k_proj', 'attn_k', keyRows, { fusedSet, rowOrder, makesScores: true })),
    outputsOf(declare('v_proj', 'attn_v', keyRows, { fusedSet })),
  ];
}

/** 0, half, 1, half + 1, ... A head of odd width has no pairs to interleave. */
const interleaved = (headDim: number): Uint32Array | undefined =>
  headDim % 2 === 0 ? indices(headDim).map((row) => (row >> 1) + ((row % 2) * headDim) / 2) : undefined;

/** [tokens, heads × 2 × headDim] to the first and the second half of each head. */
function splitEachHead(x: Tensor, headDim: number): [Tensor, Tensor] {
  const byHead = f.reshape(x, 2 * headDim);
  const half = (start: number): Tensor =>
    f.reshape(f.sliceColumns(byHead, start, headDim), x.shape.columns / 2);
  return [half(0), half(headDim)];
}
