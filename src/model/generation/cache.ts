/** What a sequence keeps of its past: keys and values, the inputs of convolutions, and recurrent states. */

import { sum } from 'd3-array';

import { itemAt } from '../../protocol/lists';
import type { DeltaHeads } from '../../tensor/addon';
import { gatherRows, indices, stackRows } from '../../tensor/algebra';
import { attendToCached, deltaRuleStep, deltaRuleWithState } from '../../tensor/decoding';
import type { Attention } from '../../tensor/differentiable';
import { causalConv1d, type DeltaInputs } from '../../tensor/recurrent';
import { scoped, unscoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { type Architecture, branchesOf } from '../architecture';
import { type AttentionInputs, type Context, WHOLE_SEQUENCE } from '../context';
import type { Mixer } from '../mixers/mixer';
import { anglesAt, type Rope } from '../rope';

/** Keys and values get room for this many more tokens at a time, so that most steps write one row and copy nothing. */
const CACHE_GROWTH = 32;

type Part = 'keys' | 'values' | 'inputs' | 'state';

/** Of one sequence. */
export class Cache implements Disposable {
  /** The tokens that have been through the model. */
  length = 0;
  private readonly kept = new Map<object, Partial<Record<Part, Tensor>>>();

  [Symbol.dispose](): void {
    for (const parts of this.kept.values())
      for (const tensor of Object.values(parts)) tensor[Symbol.dispose]();
    this.kept.clear();
  }

  get(owner: object, part: Part): Tensor {
    const tensor = this.kept.get(owner)?.[part];
    if (!tensor) throw new Error(`The prompt left no ${part} in the cache.`);
    return tensor;
  }

  /** The tensor stays the caller's. */
  set(owner: object, part: Part, tensor: Tensor): void {
    const parts = this.kept.get(owner);
    parts?.[part]?.[Symbol.dispose]();
    this.kept.set(owner, { ...parts, [part]: unscoped(() => tensor.share()) });
  }
}

/** What the cache of a sequence of this length takes, at most. */
export function cacheBytes(architecture: Architecture, tokens: number): number {
  const recurrent = ({ recurrentState: state }: Mixer): number =>
    state ? state.convolution + state.recurrence : 0;
  const attended = ({ kvCache }: Mixer): number => {
    if (!kvCache) return 0;
    const { heads, keyDim, valueDim, window = Infinity, expanded } = kvCache;
    return (expanded ?? heads * (keyDim + valueDim)) * Math.min(tokens + CACHE_GROWTH, window);
  };
  return 4 * sum(branchesOf(architecture), ({ mixer }) => recurrent(mixer) + attended(mixer));
}

// Keys are rotated before they are kept, so their order does not matter. Under a sliding window they lie in a ring:
// the token at a position has row `position % window`.

/** The rows are a whole prompt, which fills the cache. */
export function prefilling(cache: Cache): Context {
  return {
    ...WHOLE_SEQUENCE,
    attend(owner, inputs, options) {
      const { window = Infinity } = options;
      const last = inputs.keys.shape.rows - 1;
      const ring = indices(Math.min(last + 1, window)).map((row) => last - ((last - row) % window));
      for (const part of ['keys', 'values'] as const) cache.set(owner, part, gatherRows(inputs[part], ring));
      return WHOLE_SEQUENCE.attend(owner, inputs, options);
    },
    convolve(owner, x, weight) {
      const taps = weight.shape.columns;
      const before = x.zerosLike({ rows: taps, columns: x.shape.columns });
      keepInputs(cache, owner, stackRows([before, x]), taps);
      return causalConv1d(x, weight);
    },
    deltaRule(owner, inputs, heads) {
      const { output, state } = deltaRuleWithState(inputs, heads);
      cache.set(owner, 'state', state);
      return output;
    },
  };
}

/** Each row is the next token of another sequence. It serves one step. */
export class Decoding implements Context {
  private readonly tables = new Map<Rope, number[]>();

  constructor(private readonly caches: readonly Cache[]) {}

  positions(): Uint32Array {
    return Uint32Array.from(this.caches, ({ length }) => length);
  }

  angles(rope: Rope, rows: number): Tensor {
    const table = this.tables.get(rope) ?? this.caches.flatMap(({ length }) => anglesAt(rope, length));
    this.tables.set(rope, table);
    return Tensor.of(table, { rows, columns: table.length / rows });
  }

  attend(owner: object, inputs: AttentionInputs, options: Attention): Tensor {
    const { window = Infinity } = options;
    const pasts = this.caches.map((cache, row) => ({
      keys: append(cache, owner, 'keys', rowOf(inputs.keys, row), window),
      values: append(cache, owner, 'values', rowOf(inputs.values, row), window),
      count: Math.min(cache.length + 1, window),
    }));
    return attendToCached(inputs.queries, pasts, { ...options, sinks: inputs.sinks });
  }

  convolve(owner: object, x: Tensor, weight: Tensor): Tensor {
    const taps = weight.shape.columns;
    const windows = this.caches.map((cache, row) => {
      const window = lastRows(stackRows([cache.get(owner, 'inputs'), rowOf(x, row)]), taps);
      keepInputs(cache, owner, window, taps);
      return window;
    });
    // End to end, the last row of each window sees that window and no other.
    const ends = indices(windows.length).map((row) => (row + 1) * taps - 1);
    return gatherRows(causalConv1d(stackRows(windows), weight), ends);
  }

  deltaRule(owner: object, { q, k, v, logDecay, beta }: DeltaInputs, heads: DeltaHeads): Tensor {
    const step = (row: number): Tensor => {
      const cache = itemAt(this.caches, row);
      const token = {
        q: rowOf(q, row),
        k: rowOf(k, row),
        v: rowOf(v, row),
        logDecay: rowOf(logDecay, row),
        beta: rowOf(beta, row),
      };
      const { output, state } = deltaRuleStep(cache.get(owner, 'state'), token, heads);
      cache.set(owner, 'state', state);
      return output;
    };
    return stackRows(this.caches.map((_, row) => scoped(() => step(row))));
  }
}

/** A layer that borrows keys has its lender's owner, and writes the same row again. */
function append(cache: Cache, owner: object, part: Part, row: Tensor, window: number): Tensor {
  const place = cache.length % window;
  const { rows, columns } = cache.get(owner, part).shape;
  if (place === rows) {
    const room = row.zerosLike({ rows: Math.min(CACHE_GROWTH, window - rows), columns });
    // A tensor cannot be written to while a scope shares it.
    scoped(() => cache.set(owner, part, stackRows([cache.get(owner, part), room])));
  }
  const kept = cache.get(owner, part);
  kept.paste(row, { row: place, column: 0 });
  return kept;
}

/** The next token needs one fewer than there are taps. No tensor is empty. */
function keepInputs(cache: Cache, owner: object, inputs: Tensor, taps: number): void {
  cache.set(owner, 'inputs', lastRows(inputs, Math.max(1, taps - 1)));
}

const rowOf = (x: Tensor, row: number): Tensor => x.sliceRows({ start: row, end: row + 1 });

const lastRows = (x: Tensor, count: number): Tensor =>
  x.sliceRows({ start: x.shape.rows - count, end: x.shape.rows });
