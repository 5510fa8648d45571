/** The op set as plain loops over { rows, columns, values }. Both devices must agree with this. */

export function build(rows, columns, valueAt) {
  return {
    rows,
    columns,
    values: Float32Array.from({ length: rows * columns }, (_, i) =>
      valueAt(Math.floor(i / columns), i % columns),
    ),
  };
}

const at = (x, row, column) => x.values[row * x.columns + column];
const over = (x, { block, firstRow = 0 }, row, column) =>
  at(x, Math.floor((row + firstRow) / block.rows), Math.floor(column / block.columns));

export const REDUCERS = {
  min: (values) => values.reduce((a, b) => Math.min(a, b)),
  max: (values) => values.reduce((a, b) => Math.max(a, b)),
  extreme: (values) => values.reduce((a, b) => (Number.isNaN(b) || Math.abs(b) > Math.abs(a) ? b : a)),
  norm: (values) => Math.sqrt(values.reduce((sum, value) => sum + value * value, 0)),
  first: (values) => values[0],
  sum: (values) => values.reduce((a, b) => a + b),
  logSumExp: (values) => Math.log(values.reduce((total, value) => total + Math.exp(value), 0)),
};

export function pool(x, block, reducer) {
  const [height, width] = [Math.min(block.rows, x.rows), Math.min(block.columns, x.columns)];
  return build(Math.ceil(x.rows / height), Math.ceil(x.columns / width), (row, column) => {
    const values = [];
    for (let r = row * height; r < Math.min(x.rows, (row + 1) * height); r++) {
      for (let c = column * width; c < Math.min(x.columns, (column + 1) * width); c++)
        values.push(at(x, r, c));
    }
    return REDUCERS[reducer](values);
  });
}

export const OPERATORS = {
  add: (a, b) => a + b,
  subtract: (a, b) => a - b,
  multiply: (a, b) => a * b,
  divide: (a, b) => a / b,
};

export const combine = (operator, a, b, blocks) =>
  build(a.rows, a.columns, (r, c) => OPERATORS[operator](at(a, r, c), over(b, blocks, r, c)));

export const transpose = (x) => build(x.columns, x.rows, (r, c) => at(x, c, r));

export const slice = (x, { row, column, rows, columns }) =>
  build(rows, columns, (r, c) => at(x, row + r, column + c));

/** The code of the nearest finite entry of the table, by trying them all. */
function nearest(table, value) {
  const distance = (code) => (Number.isFinite(table[code]) ? Math.abs(table[code] - value) : Infinity);
  const sameSign = (code) => Math.sign(1 / table[code]) === Math.sign(1 / value);
  const preference = (code) => (code % 2 === 0 ? 2 : 0) + (sameSign(code) ? 1 : 0);
  return [...table.keys()].reduce((best, code) =>
    distance(code) < distance(best) ||
    (distance(code) === distance(best) && preference(code) > preference(best))
      ? code
      : best,
  );
}

export function encode(x, table, { scales, zeros, ...blocks }) {
  return build(x.rows, x.columns, (r, c) => {
    const scaled = Math.fround(at(x, r, c) / over(scales, blocks, r, c));
    return nearest(table, zeros ? Math.fround(scaled + over(zeros, blocks, r, c)) : scaled);
  });
}

export function decode(codes, table, { scales, zeros, ...blocks }) {
  return build(
    codes.rows,
    codes.columns,
    (r, c) =>
      Math.fround(table[at(codes, r, c)] - (zeros ? over(zeros, blocks, r, c) : 0)) *
      over(scales, blocks, r, c),
  );
}

const range = (length) => Array.from({ length }, (_, i) => i);
const sum = (values) => values.reduce((a, b) => a + b, 0);
export const rowOf = (x, row) => [...x.values.subarray(row * x.columns, (row + 1) * x.columns)];

export const product = (a, b) =>
  build(a.rows, b.columns, (r, c) => sum(range(a.columns).map((k) => at(a, r, k) * at(b, k, c))));

export function attend(q, k, v, { headDim, scale, window = Infinity, cap }) {
  return build(q.rows, q.columns, (token, column) => {
    const head = Math.floor(column / headDim);
    const shared = Math.floor(head / (q.columns / k.columns)) * headDim;
    const seen = range(token + 1).filter((key) => token - key < window);
    const weights = seen.map((key) => {
      const score =
        scale * sum(range(headDim).map((i) => at(q, token, head * headDim + i) * at(k, key, shared + i)));
      return Math.exp(cap ? cap * Math.tanh(score / cap) : score);
    });
    return sum(seen.map((key, i) => weights[i] * at(v, key, shared + (column % headDim)))) / sum(weights);
  });
}

/** By the midpoint rule, from far to the left. */
const normalCdf = (x) =>
  sum(range(20_000).map((i) => Math.exp(-((x - (i + 0.5) / 1000) ** 2) / 2))) / 1000 / Math.sqrt(2 * Math.PI);

export const FUNCTIONS = {
  abs: Math.abs,
  square: (x) => x * x,
  exp: Math.exp,
  tanh: Math.tanh,
  relu: (x) => Math.max(x, 0),
  silu: (x) => x / (1 + Math.exp(-x)),
  gelu: (x) => x * normalCdf(x),
  geluTanh: (x) => 0.5 * x * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))),
  sigmoid: (x) => 1 / (1 + Math.exp(-x)),
  softplus: (x) => Math.max(x, 0) + Math.log1p(Math.exp(-Math.abs(x))),
};

export const POSITIVE_FUNCTIONS = { sqrt: Math.sqrt, log: Math.log, gumbel: (u) => -Math.log(-Math.log(u)) };
