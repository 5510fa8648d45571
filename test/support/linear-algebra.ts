/** Plain loops over arrays of rows, in F64. */

export const transpose = (a) => a[0].map((_, j) => a.map((row) => row[j]));

export const times = (a, b) =>
  a.map((row) => b[0].map((_, j) => row.reduce((sum, value, k) => sum + value * b[k][j], 0)));

export const identity = (size) =>
  Array.from({ length: size }, (_, i) => Array.from({ length: size }, (_, j) => Number(i === j)));

/** Gauss-Jordan without pivoting, which suits positive definite matrices. */
export function inverse(a) {
  const rows = identity(a.length).map((unit, i) => [...a[i], ...unit]);
  for (const i of rows.keys()) {
    rows[i] = rows[i].map((value) => value / rows[i][i]);
    for (const j of rows.keys())
      if (j !== i) rows[j] = rows[j].map((value, k) => value - rows[j][i] * rows[i][k]);
  }
  return rows.map((row) => row.slice(a.length));
}

/** a + factor b */
export const plus = (a, b, factor = 1) => a.map((row, i) => row.map((value, j) => value + factor * b[i][j]));

export const scaled = (a, factor) => a.map((row) => row.map((value) => factor * value));

export const trace = (a) => a.reduce((sum, row, i) => sum + row[i], 0);

export const sumOfSquares = (a) => a.flat().reduce((sum, value) => sum + value * value, 0);

export const diagonalPart = (a, block = 1) =>
  a.map((row, i) => row.map((value, j) => (Math.floor(i / block) === Math.floor(j / block) ? value : 0)));

export function choleskyLower(a) {
  const lower = scaled(a, 0);
  for (const i of a.keys()) {
    for (let j = 0; j <= i; j++) {
      const rest = a[i][j] - lower[i].slice(0, j).reduce((sum, value, k) => sum + value * lower[j][k], 0);
      lower[i][j] = i === j ? Math.sqrt(rest) : rest / lower[j][j];
    }
  }
  return lower;
}

/** Of its magnitude. */
export const logDeterminant = (a) =>
  choleskyLower(times(a, transpose(a))).reduce((sum, row, i) => sum + Math.log(row[i]), 0);
