/** Changes to the order of a tensor's values that repeat along it, so that it can be streamed a run at a time. */

export interface Reordering {
  /** How many values it takes at a time, and how many it makes of them. */
  takes: number;
  gives: number;
  apply(run: Float32Array, into: Float32Array): void;
}

/** Each run goes from [outer, inner, width] to [inner, outer, width]. */
export function swapAxes(outer: number, inner: number, width = 1): Reordering {
  const length = outer * inner * width;
  return {
    takes: length,
    gives: length,
    apply(run, into) {
      for (let i = 0; i < outer; i++)
        for (let j = 0; j < inner; j++) {
          const from = (i * inner + j) * width;
          const to = (j * outer + i) * width;
          for (let k = 0; k < width; k++) into[to + k] = run[from + k] as number;
        }
    },
  };
}

/** Of each run of [count, width], one row. */
export const pickRow = (row: number, count: number, width: number): Reordering => ({
  takes: count * width,
  gives: width,
  apply: (run, into) => into.set(run.subarray(row * width, (row + 1) * width)),
});

export function reordered(values: Float32Array, reordering: Reordering): Float32Array {
  const { takes, gives } = reordering;
  const runs = values.length / takes;
  const result = new Float32Array(runs * gives);
  for (let run = 0; run < runs; run++)
    reordering.apply(values.subarray(run * takes, (run + 1) * takes), result.subarray(run * gives));
  return result;
}
