/** The operations of a network, each with its derivative. Call them within a scope. */

import { type Region, sameShape, type Shape } from '../protocol/geometry';
import { type Activation, addon, type Attention } from './addon';
import * as algebra from './algebra';
import { identity, invert } from './decompositions';
import { scoped } from './scope';
import { record, recordJointly } from './tape';
import { ALL, ROW, Tensor } from './tensor';

export type { Activation, Attention };

/** An operand that was repeated along an axis collects the gradients of all its copies. */
function gatherBack(gradient: Tensor, { rows, columns }: Shape): Tensor {
  if (sameShape(gradient.shape, { rows, columns })) return gradient;
  return gradient.pool({ rows: rows === 1 ? Infinity : 1, columns: columns === 1 ? Infinity : 1 }, 'sum');
}

// In these two, `b` may be a single row or column, or one number.

export const add = (a: Tensor, b: Tensor): Tensor =>
  record(a.add(b), [a, (g) => g], [b, (g) => gatherBack(g, b.shape)]);

export const multiply = (a: Tensor, b: Tensor): Tensor =>
  record(a.multiply(b), [a, (g) => g.multiply(b)], [b, (g) => gatherBack(g.multiply(a), b.shape)]);

export const scale = (x: Tensor, factor: number): Tensor =>
  factor === 1 ? x : record(x.multiply(factor), [x, (g) => g.multiply(factor)]);

export const shift = (x: Tensor, offset: number): Tensor =>
  offset === 0 ? x : record(x.add(offset), [x, (g) => g]);

export const activate = (x: Tensor, name: Activation): Tensor =>
  record(x.map(name), [x, (g) => x.map(`${name}Slope`, g)]);

/** `x`, activated, times `other`. */
export const gate = (x: Tensor, name: Activation, other: Tensor): Tensor =>
  record(
    x.map(name, other),
    [x, (g) => x.map(`${name}Slope`, g.multiply(other))],
    [other, (g) => x.map(name, g)],
  );

/** Values beyond a limit become that limit. */
export const atMost = (x: Tensor, limit: number): Tensor => limited(x, x.min(limit));
export const atLeast = (x: Tensor, limit: number): Tensor => limited(x, x.max(limit));

const limited = (x: Tensor, y: Tensor): Tensor => record(y, [x, (g) => g.multiply(x.equals(y))]);

/** Squashes values to lie within `cap`. */
export const softCap = (x: Tensor, cap?: number): Tensor =>
  cap ? scale(activate(scale(x, 1 / cap), 'tanh'), cap) : x;

/** x Wᵀ. A caller that kept the result of an earlier run may pass it as `known`. */
export function linear(x: Tensor, weight: Tensor, known?: Tensor): Tensor {
  return record(
    known?.share() ?? algebra.matmul(x, weight, algebra.OVER_COLUMNS),
    [x, (g) => algebra.matmul(g, weight)],
    [weight, (g) => algebra.matmul(g, x, algebra.OVER_ROWS)],
  );
}

/** The value of `rounded`, with the gradient of `x`, as if rounding changed nothing. */
export const straightThrough = (x: Tensor, rounded: Tensor): Tensor => record(rounded.share(), [x, (g) => g]);

/** Divides each run of `width` columns by its RMS. */
export function rmsNorm(x: Tensor, epsilon: number, width = x.shape.columns): Tensor {
  const through = (gradient?: Tensor): Tensor =>
    x.derive(addon().normalize(x.handle, width, epsilon, gradient?.handle));
  return record(through(), [x, through]);
}

/** Takes each row's mean from it. */
export function centre(x: Tensor): Tensor {
  const centred = (rows: Tensor): Tensor =>
    scoped(() => rows.subtract(rows.pool(ROW, 'sum').divide(rows.shape.columns)));
  return record(centred(x), [x, centred]);
}

export function logSoftmax(x: Tensor): Tensor {
  const y = scoped(() => x.subtract(x.pool(ROW, 'logSumExp')));
  return record(y, [x, (g) => g.subtract(y.map('exp').multiply(g.pool(ROW, 'sum')))]);
}

export function exp(x: Tensor): Tensor {
  const y = x.map('exp');
  return record(y, [x, (g) => g.multiply(y)]);
}

/** Rotary positions. A row of `angles` holds cosines, then sines. */
export function rotate(x: Tensor, angles: Tensor, headDim: number): Tensor {
  const turn = (rows: Tensor, direction: number): Tensor =>
    rows.derive(addon().rotate(rows.handle, angles.handle, headDim, direction));
  return record(turn(x, 1), [x, (g) => turn(g, -1)]);
}

/**
 * Causal attention over one sequence: a row per token, with heads side by side. `sinks` is a row with a score for each
 * head, which takes a share of the softmax and has no value. It gets no gradient.
 */
export function attend(
  q: Tensor,
  k: Tensor,
  v: Tensor,
  { sinks, ...options }: Attention & { sinks?: Tensor },
  known?: Tensor,
): Tensor {
  const output =
    known?.share() ?? q.derive(addon().attend(q.handle, k.handle, v.handle, options, sinks?.handle));
  return recordJointly(output, [q, k, v], (g, give) => {
    const [byQ, byK, byV] = addon().attendBackward(
      q.handle,
      k.handle,
      v.handle,
      options,
      g.handle,
      sinks?.handle,
    );
    give(q, q.derive(byQ));
    give(k, k.derive(byK));
    give(v, v.derive(byV));
  });
}

export function slice(x: Tensor, region: Region): Tensor {
  const pullback = (g: Tensor): Tensor => {
    const padded = Tensor.zeros(x.shape);
    padded.paste(g, region);
    return padded;
  };
  return record(x.slice(region), [x, pullback]);
}

export const sliceColumns = (x: Tensor, first: number, count: number): Tensor =>
  slice(x, { row: 0, column: first, rows: x.shape.rows, columns: count });

/** Copies of `x` side by side. */
export function repeatColumns(x: Tensor, copies: number): Tensor {
  if (copies === 1) return x;
  const places = Array.from({ length: copies }, (_, copy) => ({
    ...x.shape,
    row: 0,
    column: copy * x.shape.columns,
  }));
  const repeated = Tensor.zeros({ ...x.shape, columns: copies * x.shape.columns });
  for (const place of places) repeated.paste(x, place);
  return record(repeated, [
    x,
    (g) => places.map((place) => g.slice(place)).reduce((sum, share) => sum.add(share)),
  ]);
}

export function stackRows(parts: readonly Tensor[]): Tensor {
  return recordJointly(algebra.stackRows(parts), parts, (g, give) => {
    let start = 0;
    for (const part of parts) give(part, g.sliceRows({ start, end: (start += part.shape.rows) }));
  });
}

export const gatherRows = (x: Tensor, rows: Uint32Array): Tensor =>
  record(algebra.gatherRows(x, rows), [x, (g) => algebra.scatterRows(g, rows, x.shape.rows)]);

export const gatherColumns = (x: Tensor, columns: Uint32Array): Tensor =>
  transpose(gatherRows(transpose(x), columns));

/** Side by side. */
export function joinColumns(parts: readonly Tensor[]): Tensor {
  return recordJointly(algebra.joinColumns(parts), parts, (g, give) => {
    let start = 0;
    for (const part of parts) give(part, g.sliceColumns({ start, end: (start += part.shape.columns) }));
  });
}

export const scatterRows = (x: Tensor, rows: Uint32Array, height: number): Tensor =>
  record(algebra.scatterRows(x, rows, height), [x, (g) => algebra.gatherRows(g, rows)]);

/** From each row, the value in the column that `columns` gives for it. */
export function pick(x: Tensor, columns: Tensor): Tensor {
  return record(algebra.pick(x, columns), [x, (g) => algebra.oneHot(columns, x.shape.columns).multiply(g)]);
}

export const subtract = (a: Tensor, b: Tensor): Tensor => add(a, scale(b, -1));

/** As a single element. */
export const sum = (x: Tensor): Tensor =>
  record(x.pool(ALL, 'sum'), [x, (g) => Tensor.zeros(x.shape).add(g)]);

export const matmul = (a: Tensor, b: Tensor): Tensor =>
  record(
    algebra.matmul(a, b),
    [a, (g) => algebra.matmul(g, b, algebra.OVER_COLUMNS)],
    [b, (g) => algebra.matmul(a, g, algebra.OVER_ROWS)],
  );

export const transpose = (x: Tensor): Tensor => record(x.transpose(), [x, (g) => g.transpose()]);

export const reshape = (x: Tensor, columns: number): Tensor =>
  record(x.reshape(columns), [x, (g) => g.reshape(x.shape.columns)]);

/** Multiplies each run of columns by a square matrix. */
export const blockMatmul = (x: Tensor, matrix: Tensor): Tensor =>
  reshape(matmul(reshape(x, matrix.shape.rows), matrix), x.shape.columns);

export function inverse(x: Tensor): Tensor {
  const y = invert(x);
  return record(y, [
    x,
    (g) => algebra.matmul(algebra.matmul(y, g, algebra.OVER_ROWS), y, algebra.OVER_COLUMNS).multiply(-1),
  ]);
}

/** Enough for F32, at a norm of one half. */
const TAYLOR_TERMS = 8;

/** The series of a matrix that has been halved until it is small, squared as many times. */
export function matrixExponential(x: Tensor): Tensor {
  const halvings = Math.max(0, Math.ceil(Math.log2(2 * x.reduce('norm'))));
  const [unit, small] = [identity(x.shape.rows), scale(x, 2 ** -halvings)];
  let power = unit;
  for (let term = TAYLOR_TERMS; term > 0; term--) power = add(unit, scale(matmul(small, power), 1 / term));
  for (let halving = 0; halving < halvings; halving++) power = matmul(power, power);
  return power;
}
