/** The distributions that weights are modelled by, each symmetric about zero. */

/** The probability of a value above x, for x of at least zero. */
export type Tail = (x: number) => number;

/** Stirling's series, once the argument has been raised far enough for it. */
function logGamma(x: number): number {
  if (x < 15) return logGamma(x + 1) - Math.log(x);
  return (
    (x - 0.5) * Math.log(x) -
    x +
    Math.log(2 * Math.PI) / 2 +
    1 / (12 * x) -
    1 / (360 * x ** 3) +
    1 / (1260 * x ** 5)
  );
}

/** Sums terms, each a multiple of the one before, until they no longer count. */
function series(ratio: (index: number) => number): number {
  let sum = 1;
  for (let [term, index] = [1, 0]; term > 1e-17 * sum; index++) sum += term *= ratio(index);
  return sum;
}

/** The regularized incomplete beta function. `y` is 1 - x, which the caller knows better than a subtraction would. */
function incompleteBeta(x: number, y: number, a: number, b: number): number {
  if (x > (a + 1) / (a + b + 2)) return 1 - incompleteBeta(y, x, b, a);
  const lead = Math.exp(a * Math.log(x) + b * Math.log(y) + logGamma(a + b) - logGamma(a + 1) - logGamma(b));
  return lead * series((n) => (x * (a + b + n)) / (a + 1 + n));
}

export const normalTail: Tail = (x) =>
  x > 9
    ? 0
    : 0.5 - (x * Math.exp((-x * x) / 2) * series((n) => (x * x) / (2 * n + 3))) / Math.sqrt(2 * Math.PI);

export const laplaceTail: Tail = (x) => Math.exp(-x) / 2;

/** The degrees of freedom may be fractional, and below one. */
export const studentTail =
  (freedom: number): Tail =>
  (x) =>
    incompleteBeta(freedom / (freedom + x * x), (x * x) / (freedom + x * x), freedom / 2, 0.5) / 2;

/** By bisection on the exponent, since a heavy tail reaches very far. */
export function quantile(tail: Tail, probability: number): number {
  if (probability === 0.5) return 0;
  let [low, high] = [-40, 40];
  while (high - low > 1e-10) {
    const middle = (low + high) / 2;
    if (tail(Math.exp(middle)) > Math.min(probability, 1 - probability)) low = middle;
    else high = middle;
  }
  return Math.sign(probability - 0.5) * Math.exp(low);
}
