/** Rounding rules as data: where one code ends and the next begins. */

import type { Grid } from '../tensor/tensor';

const asFloat = new Float32Array(1);
const asInteger = new Int32Array(asFloat.buffer);

/** An integer that sorts as the F32 does, with -0 below +0. Neighbouring floats differ by one. */
function rank(value: number): number {
  asFloat[0] = value;
  const bits = asInteger[0] ?? 0;
  return bits ^ ((bits >> 31) & 0x7fffffff);
}

/** The rank of the least F32 above `value`, or at it if `inclusive`. */
export function boundaryAt(value: number, inclusive: boolean): number {
  const rounded = Math.fround(value);
  return rank(rounded) + (rounded < value || (rounded === value && !inclusive) ? 1 : 0);
}

/** Rounds to the nearest finite value, ties to the even code. */
export function nearestGrid(values: Float32Array): Grid {
  const valueOf = (code = 0): number => values[code] ?? NaN;
  const ranks = Int32Array.from(values, rank);
  const finite = Array.from(values.keys()).filter((code) => Number.isFinite(values[code]));
  const codes = Uint16Array.from(finite.sort((a, b) => (ranks[a] ?? 0) - (ranks[b] ?? 0)));
  const boundaries = Int32Array.from(codes.subarray(1), (upper, index) =>
    boundaryAt((valueOf(codes[index]) + valueOf(upper)) / 2, upper % 2 === 0),
  );
  return { boundaries, codes };
}
