/**
 * Computes again only when an argument is not the last one. A page renders on every key and every report of progress,
 * and a mixture of experts has tens of thousands of rows.
 */
export function memoizeLast<Inputs extends unknown[], Result>(
  compute: (...inputs: Inputs) => Result,
): (...inputs: Inputs) => Result {
  let last: { inputs: Inputs; result: Result } | undefined;
  return (...inputs) => {
    if (!last?.inputs.every((input, index) => input === inputs[index]))
      last = { inputs, result: compute(...inputs) };
    return last.result;
  };
}
