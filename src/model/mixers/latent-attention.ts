/**
 * Multi-head latent attention, from "DeepSeek-V2: A Strong, Economical, and Efficient Mixture-of-Experts Language
 * Model". Keys and values are made from one narrow latent, which is all that a runtime caches, but for a rotated part
 * of the key that all heads share.
 */

import { indices } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import type { Tensor } from '../../tensor/tensor';
import { type GgufPiece, type Linear, type Norm, outputsOf } from '../modules';
import type { Rope } from '../rope';
import type { Scope } from '../scope';
import { type InputSite, type Mixer, ofEachHead, type Ops, throughInner, withoutHeads } from './mixer';

export interface LatentAttentionOptions {
  heads: number;
  /** Without it, queries come straight from the stream. */
  qLoraRank?: number;
  kvLoraRank: number;
  /** The parts of a query or key that are not rotated, and that are. */
  nopeDim: number;
  ropeDim: number;
  valueDim: number;
  rope: Rope;
  /** Whether neighbouring channels are rotated together, rather than i with i + half. */
  interleaves: boolean;
  scale: number;
}

/** transformers does not give these norms the config's. */
const LATENT_EPSILON = 1e-6;

export function latentAttention(scope: Scope, options: LatentAttentionOptions): Mixer {
  const { heads, qLoraRank, kvLoraRank, nopeDim, ropeDim, valueDim, rope, interleaves, scale } = options;
  const { hiddenSize } = scope;
  const keyDim = nopeDim + ropeDim;
  const down = { fusedSet: qLoraRank ? 'fused_qkv_a_proj' : undefined, makesScores: true };
  const latentNorm = (path: string, kind: string, width: number): Norm =>
    scope.norm(path, kind, width, { epsilon: LATENT_EPSILON });

  const qDown = qLoraRank
    ? scope.fromStream('q_a_proj', 'attn_q_a', qLoraRank, down)
    : scope.fromStream('q_proj', 'attn_q', heads * keyDim, down);
  const qLatent = qLoraRank
    ? {
        norm: latentNorm('q_a_layernorm', 'attn_q_a_norm', qLoraRank),
        up: scope.linear(
          'q_b_proj',
          'attn_q_b',
          { rows: heads * keyDim, columns: qLoraRank },
          { makesScores: true },
        ),
      }
    : undefined;
  const kvDown = scope.fromStream('kv_a_proj_with_mqa', 'attn_kv_a_mqa', kvLoraRank + ropeDim, down);
  const kvNorm = latentNorm('kv_a_layernorm', 'attn_kv_a_norm', kvLoraRank);
  const kvUp = scope.linear(
    'kv_b_proj',
    'attn_kv_b',
    { rows: heads * (nopeDim + valueDim), columns: kvLoraRank },
    { makesScores: true, pieces: ggufPieces(scope, options) },
  );
  const output = scope.linear('o_proj', 'attn_output', { rows: hiddenSize, columns: heads * valueDim });
  const cacheEntry = { kind: 'keys' as const, headDim: kvLoraRank, weights: [qDown.weight, kvDown.weight] };

  function compress(ops: Ops, x: Tensor): Record<'q' | 'latent' | 'sharedKey', Tensor> {
    const [q, kv] = ops.project([outputsOf(qDown), outputsOf(kvDown)], x);
    return {
      q: qLatent ? ops.norm(qLatent.norm, q) : q,
      latent: ops.cached(ops.norm(kvNorm, f.sliceColumns(kv, 0, kvLoraRank)), cacheEntry),
      sharedKey: f.sliceColumns(kv, kvLoraRank, ropeDim),
    };
  }

  // The kernel rotates the start of a head, and takes one width for queries, keys and values. So each of those is
  // laid out as [rotated, not rotated] or [values], and filled up with zeros.
  const headDim = Math.max(keyDim, valueDim);
  const rotatedAt = (place: number): number =>
    interleaves ? 2 * (place % (ropeDim / 2)) + Math.floor(place / (ropeDim / 2)) : place;
  function layout(width: number, columnOf: (head: number, place: number) => number): (x: Tensor) => Tensor {
    // It is listed on first use, since most models that are opened are never run. Column 0 is the zeros.
    let columns: Uint32Array | undefined;
    return (x) => {
      columns ??= indices(heads * headDim).map((index) =>
        index % headDim < width ? 1 + columnOf(Math.floor(index / headDim), index % headDim) : 0,
      );
      return f.gatherColumns(f.joinColumns([x.zerosLike({ rows: x.shape.rows, columns: 1 }), x]), columns);
    };
  }
  const asQueries = layout(
    keyDim,
    (head, place) => head * keyDim + (place < ropeDim ? nopeDim + rotatedAt(place) : place - ropeDim),
  );
  const asKeys = layout(keyDim, (head, place) =>
    place < ropeDim ? rotatedAt(place) : head * (nopeDim + valueDim) + place,
  );
  const asValues = layout(valueDim, (head, place) => head * (nopeDim + valueDim) + nopeDim + place);

  /** [tokens, hiddenSize] to [tokens, heads × valueDim] */
  function attend(ops: Ops, x: Tensor): Tensor {
    const { q, latent, sharedKey } = compress(ops, x);
    const kv = ops.linear(kvUp, latent); // [tokens, heads × (nopeDim + valueDim)]
    const angles = ops.context.angles(rope, x.shape.rows);
    const inputs = {
      queries: f.rotate(asQueries(qLatent ? ops.linear(qLatent.up, q) : q), angles, headDim),
      keys: f.rotate(asKeys(f.joinColumns([sharedKey, kv])), angles, headDim),
      values: asValues(kv),
    };
    const mixed = ops.costly(`${output.name} input`, (known) =>
      ops.context.attend(output, inputs, { headDim, scale }, known),
    );
    return f.reshape(f.sliceColumns(f.reshape(mixed, headDim), 0, valueDim), heads * valueDim);
  }

  const latentSite = (norm: Norm, reader: Linear, part: 'q' | 'latent'): InputSite => ({
    kind: 'hidden',
    width: reader.shape.columns,
    heads: withoutHeads(reader.shape.columns),
    readers: [reader],
    folds: { scale: outputsOf(norm) },
    activation: (ops, x) => compress(ops, x)[part],
    output: (ops, activation) => ops.linear(reader, activation),
  });
  const { sites, forward } = throughInner(
    [qDown, kvDown],
    {
      kind: 'heads',
      heads: { count: heads, groups: heads, headDim: valueDim },
      folds: { scale: 'its values are made by the same weight as its keys' },
      activation: attend,
    },
    output,
  );
  const latentSites = [
    ...(qLatent ? [latentSite(qLatent.norm, qLatent.up, 'q')] : []),
    latentSite(kvNorm, kvUp, 'latent'),
  ];
  return {
    title: 'Latent attention',
    modules: [qDown, ...(qLatent ? [qLatent.norm, qLatent.up] : []), kvDown, kvNorm, kvUp, output],
    sites: sites.toSpliced(1, 0, ...latentSites),
    forward,
    attention: { heads, kvHeads: 1, headDim: kvLoraRank, scale, rope },
    kvCache: { heads: 1, keyDim: kvLoraRank + ropeDim, valueDim: 0, expanded: 2 * heads * headDim },
    // Runtimes attend among the latents. Each head has its query, that as a cached key, and its output in both forms.
    activationWidth: heads * (keyDim + (kvLoraRank + ropeDim) + kvLoraRank + valueDim),
    hyperparameters: {
      'attention.head_count': heads,
      'attention.head_count_kv': 1,
      'attention.q_lora_rank': qLoraRank ?? 0,
      'attention.kv_lora_rank': kvLoraRank,
      'attention.key_length': kvLoraRank + ropeDim,
      'attention.value_length': kvLoraRank,
      'attention.key_length_mla': keyDim,
      'attention.value_length_mla': valueDim,
    },
    traits: { 'attention scale': scale, 'pairing of rotated channels': interleaves },
  };
}

/** llama.cpp multiplies the queries by the keys' half, so that it need not expand the cache. That half is transposed. */
function ggufPieces(scope: Scope, { heads, nopeDim, valueDim }: LatentAttentionOptions): GgufPiece[] {
  const stride = nopeDim + valueDim;
  return [
    {
      name: scope.ggufName('attn_k_b'),
      rows: ofEachHead(heads, stride, 0, nopeDim),
      heads,
      isTransposed: true,
    },
    { name: scope.ggufName('attn_v_b'), rows: ofEachHead(heads, stride, nopeDim, valueDim), heads },
  ];
}
