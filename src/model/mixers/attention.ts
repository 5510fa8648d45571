/** Causal softmax attention with grouped queries. */

import { indices } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import { Tensor } from '../../tensor/tensor';
import { modulesOf, type Norm, type Outputs, outputsOf } from '../modules';
import type { Rope } from '../rope';
import type { Scope } from '../scope';
import type { Slot } from '../state';
import { type Folds, type Mixer, type Ops, splitInput, throughInner } from './mixer';

export interface AttentionOptions extends Partial<f.Attention> {
  heads: number;
  kvHeads: number;
  headDim: number;
  rope?: Rope;
  /** The name of one projection that holds q, k and v. */
  fused?: string;
  output?: string;
  /** Whether queries and keys are normed: each head apart, or all together. */
  qkNorm?: 'head' | 'all';
  qkNormNames?: { q: string; k: string };
  /** The epsilon of a norm without a gain, on each head of the values. */
  valueNorm?: number;
  /** Whether `k_proj` gives the values too. */
  keysAreValues?: boolean;
  /** Whether `q_proj` also gives a sigmoid gate for each channel of the output. */
  outputGate?: boolean;
  /** Whether each head has a learned score that takes a share of its softmax. */
  sinks?: boolean;
  /** The factor of the queries at a position. */
  temperature?: (position: number) => number;
  /** Where it leaves its keys and values for later layers, or finds those of an earlier one. */
  lends?: Slot;
  borrows?: Slot;
  /** Whether llama.cpp rotates neighbouring channels of this architecture, where transformers pairs i with i + half. */
  ggufInterleaves?: boolean;
}

interface Projected {
  fromQ: Tensor;
  /** As they come out of the cache. */
  keys: Tensor;
  values: Tensor;
  /** Those that the keys were rotated by. */
  angles?: Tensor;
}

export function attention(scope: Scope, options: AttentionOptions): Mixer {
  const { heads, kvHeads, headDim, rope, window, cap, scale = headDim ** -0.5 } = options;
  const { outputGate, valueNorm, temperature, lends, borrows } = options;
  const [q, k, v] = declareQkv(scope, options);
  const readers = modulesOf(borrows ? [q] : [q, k, v]);
  const { qNorm, kNorm } = declareNorms(scope, options);
  const sinks = options.sinks ? scope.parameter('sinks', 'attn_sinks.weight', [heads]) : undefined;
  const output = scope.linear(options.output ?? 'o_proj', 'attn_output', {
    rows: scope.hiddenSize,
    columns: heads * headDim,
  });
  const kernel = { headDim, scale, window, cap };
  const cacheEntry = { headDim, weights: readers.map(({ weight }) => weight) };
  const cacheOwner = lends ?? borrows ?? output;

  function positioned(ops: Ops, channels: Tensor, norm?: Norm, angles?: Tensor): Tensor {
    const normed = norm ? ops.norm(norm, channels) : channels;
    return angles ? f.rotate(normed, angles, headDim) : normed;
  }

  function project(ops: Ops, input: Tensor): Projected {
    const { x, beside } = splitInput(input, scope.hiddenSize);
    const angles = rope && ops.context.angles(rope, x.shape.rows);
    if (beside) {
      const half = (index: number): Tensor => f.sliceColumns(beside, index * k.count, k.count);
      return { fromQ: ops.linear(q.module, x), keys: half(0), values: half(1), angles };
    }
    const [fromQ, fromK, fromV] = ops.project([q, k, v], x);
    const values = valueNorm === undefined ? fromV : f.rmsNorm(fromV, valueNorm, headDim);
    return {
      fromQ,
      keys: ops.cached(positioned(ops, fromK, kNorm, angles), { ...cacheEntry, kind: 'keys' }),
      values: ops.cached(values, { ...cacheEntry, kind: 'values' }),
      angles,
    };
  }

  /** To [tokens, heads × headDim] */
  function attend(ops: Ops, { fromQ, keys, values, angles }: Projected): Tensor {
    const [ungated, gate] = outputGate ? splitEachHead(fromQ, headDim) : [fromQ];
    const turned = positioned(ops, ungated, qNorm, angles);
    const factors =
      temperature && Tensor.column(Array.from(ops.context.positions(turned.shape.rows), temperature));
    const queries = factors ? f.multiply(turned, factors) : turned;
    const mixed = ops.costly(`${output.name} input`, (known) =>
      ops.context.attend(
        cacheOwner,
        { queries, keys, values, sinks: sinks && ops.weight(sinks) },
        kernel,
        known,
      ),
    );
    return gate ? f.gate(gate, 'sigmoid', mixed) : mixed;
  }

  // A gate acts channel by channel, so a scale passes through it and a rotation does not.
  const folds: Folds =
    valueNorm === undefined
      ? { scale: v, rotation: outputGate ? undefined : v }
      : { scale: 'its values are normed without a gain, which would undo any factor' };
  return {
    title: outputGate ? 'Gated attention' : 'Attention',
    modules: [...readers, qNorm, borrows ? undefined : kNorm, sinks, output].filter((module) => !!module),
    ...throughInner(
      readers,
      {
        kind: 'heads',
        heads: { count: heads, groups: kvHeads, headDim },
        folds,
        activation: (ops, x) => attend(ops, project(ops, x)),
      },
      output,
      borrows,
    ),
    lending: lends && {
      slot: lends,
      begin(ops, x) {
        const projected = project(ops, x);
        const finish = (): Tensor => ops.linear(output, attend(ops, projected));
        return { lent: f.joinColumns([projected.keys, projected.values]), finish };
      },
    },
    // Gemma 4's releases store them all the same.
    unused: borrows && [...modulesOf([k, v]), ...(kNorm ? [kNorm] : [])],
    attention: { ...kernel, heads, kvHeads, rope },
    kvCache: borrows ? undefined : { heads: kvHeads, keyDim: headDim, valueDim: headDim, window },
    hyperparameters: {
      'attention.head_count': heads,
      'attention.head_count_kv': kvHeads,
      'attention.key_length': headDim,
      'attention.value_length': headDim,
    },
    traits: { 'attention scale': scale, 'cap on attention scores': cap, 'width of a head': headDim },
  };
}

function declareQkv(scope: Scope, options: AttentionOptions): [Outputs, Outputs, Outputs] {
  const { heads, kvHeads, headDim, fused, outputGate, keysAreValues, ggufInterleaves } = options;
  const queryRows = heads * headDim * (outputGate ? 2 : 1);
  const keyRows = kvHeads * headDim;

  if (fused) {
    const module = scope.fromStream(fused, 'attn_qkv', queryRows + 2 * keyRows, { makesScores: true });
    return [
      { module, start: 0, count: queryRows },
      { module, start: queryRows, count: keyRows },
      { module, start: queryRows + keyRows, count: keyRows },
    ];
  }
  const fusedSet = 'qkv_proj';
  const rowOrder = ggufInterleaves ? interleaved(headDim) : undefined;
  const q = outputsOf(
    scope.fromStream('q_proj', 'attn_q', queryRows, { fusedSet, rowOrder, makesScores: true }),
  );
  const k = outputsOf(
    scope.fromStream('k_proj', 'attn_k', keyRows, { fusedSet, rowOrder, makesScores: true }),
  );
  return [q, k, keysAreValues ? k : outputsOf(scope.fromStream('v_proj', 'attn_v', keyRows, { fusedSet }))];
}

function declareNorms(scope: Scope, options: AttentionOptions): { qNorm?: Norm; kNorm?: Norm } {
  const { qkNorm, heads, kvHeads, headDim, qkNormNames = { q: 'q_norm', k: 'k_norm' } } = options;
  if (!qkNorm) return {};
  return {
    qNorm: scope.norm(qkNormNames.q, 'attn_q_norm', headDim * (qkNorm === 'all' ? heads : 1)),
    kNorm: scope.norm(qkNormNames.k, 'attn_k_norm', headDim * (qkNorm === 'all' ? kvHeads : 1)),
  };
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
