/** Hadamard matrices: Sylvester's for a power of two, and Paley's for the sizes that multiply those. */

const LARGEST_PALEY = 256;

const parity = (bits: number): number => (bits === 0 ? 0 : (bits & 1) ^ parity(bits >>> 1));

const isPowerOfTwo = (size: number): boolean => Number.isInteger(Math.log2(size));

const isPrime = (n: number): boolean =>
  n > 2 && Array.from({ length: n - 2 }, (_, index) => index + 2).every((factor) => n % factor !== 0);

const hasPaley = (size: number): boolean =>
  size % 4 === 0 && (isPrime(size - 1) || (size % 8 === 4 && isPrime(size / 2 - 1)));

/** Paley's conference matrix for a prime: whether each difference is a square, under a border. */
function conference(row: number, column: number, prime: number): number {
  if (row === column) return 0;
  if (row === 0 || column === 0) return row > 0 && prime % 4 === 3 ? -1 : 1;
  const difference = (column - row + prime) % prime;
  return Array.from({ length: prime }, (_, root) => (root * root) % prime).includes(difference) ? 1 : -1;
}

/** One or minus one. The size is a power of two, or what `paleyFactor` gave. */
export function hadamardEntry(row: number, column: number, size: number): number {
  if (isPowerOfTwo(size)) return 1 - 2 * parity(row & column);
  if (isPrime(size - 1)) return conference(row, column, size - 1) || 1;
  const sign = conference(row >> 1, column >> 1, size / 2 - 1);
  return sign === 0 ? 1 - 2 * ((row | column) & 1) : sign * (1 - 2 * (row & column & 1));
}

/** The m of a size m × 2ᵏ, whose matrix is a Kronecker product. It is 1 for a power of two, and nothing if there is none. */
export function paleyFactor(size: number): number | undefined {
  if (isPowerOfTwo(size)) return 1;
  for (let factor = 12; factor <= Math.min(size, LARGEST_PALEY); factor += 4)
    if (size % factor === 0 && isPowerOfTwo(size / factor) && hasPaley(factor)) return factor;
  return undefined;
}

/** The largest divisor of a width that has a Hadamard matrix. */
export function largestHadamard(width: number): number {
  let runs = 1;
  while (width % runs !== 0 || !paleyFactor(width / runs)) runs++;
  return width / runs;
}
