/** Attention and the delta rule for one more token, from what was kept of those before. They have no derivatives. */

import type { Attention, DeltaHeads } from './addon';
import { gatherRows, indices, joinColumns, matmul, OVER_COLUMNS, scatterRows, stackRows } from './algebra';
import { identity } from './decompositions';
import { softCap } from './differentiable';
import { type DeltaInputs, gatedDeltaRule } from './recurrent';
import { scoped } from './scope';
import { COLUMN, ROW, Tensor } from './tensor';

/** [room, kvHeads × headDim] each. The first `count` rows hold tokens, in any order, and the others are zero. */
interface Past {
  keys: Tensor;
  values: Tensor;
  count: number;
}

const UNSEEN = -1e30;

/** Each row of `queries` attends to a past of its own, which includes its own token. */
export function attendToCached(
  queries: Tensor,
  pasts: readonly Past[],
  { headDim, scale, cap, sinks }: Attention & { sinks?: Tensor },
): Tensor {
  const kvWidth = pasts[0]?.keys.shape.columns;
  if (!kvWidth) throw new Error('There is no past to attend to.');
  const heads = queries.shape.columns / headDim;
  const kvHeads = kvWidth / headDim;
  // Each head gets a row as wide as the keys, with its query under its own key head and zeros elsewhere. Then one
  // product serves all heads, and reads the cache as it lies.
  const places = indices(pasts.length * heads).map(
    (row) => row * kvHeads + Math.floor(((row % heads) * kvHeads) / heads),
  );
  return scoped(() => {
    const byHead = queries.multiply(scale).reshape(headDim);
    const spread = scatterRows(byHead, places, places.length * kvHeads).reshape(kvWidth);
    const sinkColumn = sinks?.reshape(1);
    const mix = ({ keys, values, count }: Past, index: number): Tensor => {
      const own = spread.sliceRows({ start: index * heads, end: (index + 1) * heads });
      const mask = Tensor.of(new Float32Array(keys.shape.rows).fill(UNSEEN, count));
      const scores = softCap(matmul(own, keys, OVER_COLUMNS), cap).add(mask); // [heads, room]
      const total = (sinkColumn ? joinColumns([scores, sinkColumn]) : scores).pool(ROW, 'logSumExp');
      return matmul(scores.subtract(total).map('exp'), values);
    };
    const mixed = stackRows(pasts.map((past, index) => scoped(() => mix(past, index))));
    return gatherRows(mixed.reshape(headDim), places).reshape(queries.shape.columns);
  });
}

interface Recurrence {
  output: Tensor;
  /** [keyDim, valueHeads × valueDim]: each head's S, side by side. */
  state: Tensor;
}

/**
 * The delta rule over a whole sequence, and the state that it ends in. The kernel gives only outputs. So tokens are
 * added that neither decay nor write, and whose queries are the unit vectors: each reads one row of the state.
 */
export function deltaRuleWithState(inputs: DeltaInputs, heads: DeltaHeads): Recurrence {
  const tokens = inputs.q.shape.rows;
  const keyDim = inputs.q.shape.columns / heads.keyHeads;
  return scoped(() => {
    const padded = (x: Tensor): Tensor =>
      stackRows([x, x.zerosLike({ rows: keyDim, columns: x.shape.columns })]);
    const probes = joinColumns(new Array<Tensor>(heads.keyHeads).fill(identity(keyDim)));
    const extended = {
      q: stackRows([inputs.q, probes]),
      k: padded(inputs.k),
      v: padded(inputs.v),
      logDecay: padded(inputs.logDecay),
      beta: padded(inputs.beta),
    };
    const read = gatedDeltaRule(extended, heads);
    return {
      output: read.sliceRows({ start: 0, end: tokens }),
      state: read.sliceRows({ start: tokens, end: tokens + keyDim }),
    };
  });
}

/** One token: S *= exp(logDecay);  S += k (beta (v - Sᵀ k))ᵀ;  output = Sᵀ q */
export function deltaRuleStep(before: Tensor, token: DeltaInputs, heads: DeltaHeads): Recurrence {
  const { rows: keyDim, columns: width } = before.shape;
  const eachValueHead = { block: { rows: Infinity, columns: width / heads.valueHeads } };
  const eachKeyHead = { block: { rows: 1, columns: width / heads.keyHeads } };
  return scoped(() => {
    const k = token.k.reshape(keyDim).transpose(); // [keyDim, keyHeads]
    const q = token.q.reshape(keyDim).transpose();
    const read = (state: Tensor, by: Tensor): Tensor => state.multiply(by, eachKeyHead).pool(COLUMN, 'sum');
    const decayed = before.multiply(token.logDecay.map('exp'), eachValueHead);
    const delta = token.v.subtract(read(decayed, k)).multiply(token.beta, eachValueHead);
    const state = decayed.add(gatherRows(delta, new Uint32Array(keyDim)).multiply(k, eachKeyHead));
    return { output: read(state, q), state };
  });
}
