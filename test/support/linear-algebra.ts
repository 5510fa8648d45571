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
