/** A LoRA's change to one matrix, kept as its two factors and multiplied out a band at a time. */

import type { Shape, Span } from '../../protocol/geometry';
import { matmul, OVER_COLUMNS, OVER_ROWS } from '../../tensor/algebra';
import { type Matrix, readAll, someRows } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';

/** scale × left · right */
export interface LowRank {
  /** [rows, rank] */
  left: Matrix;
  /** [rank, columns] */
  right: Matrix;
  scale: number;
}

export const shapeOf = ({ left, right }: LowRank): Shape => ({
  rows: left.shape.rows,
  columns: right.shape.columns,
});

export function multipliedOut(change: LowRank): Matrix {
  return {
    shape: shapeOf(change),
    async read(rows) {
      using left = await change.left.read(rows);
      using right = await readAll(change.right);
      return scoped(() => matmul(left, right).multiply(change.scale));
    },
  };
}

/** ‖L R‖² = Σ (LᵀL ∘ R Rᵀ), which needs nothing larger than the factors. */
export async function squaredNorm(change: LowRank): Promise<number> {
  using left = await readAll(change.left);
  using right = await readAll(change.right);
  const sum = scoped(() =>
    matmul(left, left, OVER_ROWS)
      .multiply(matmul(right, right, OVER_COLUMNS))
      .reduce('sum'),
  );
  return change.scale ** 2 * Math.max(0, sum);
}

export const rowsOf = (change: LowRank, rows: Span): LowRank => ({
  ...change,
  left: someRows(change.left, rows),
});

/** Every other row, from row `first` on. */
export function alternateRowsOf(change: LowRank, first: number): LowRank {
  const { rows, columns } = change.left.shape;
  const indexOf = (row: number, column: number): number => (2 * row + first) * columns + column;
  return { ...change, left: gathered(numbersOf(change.left), { rows: rows / 2, columns }, indexOf) };
}

export function transposedChange({ left, right, scale }: LowRank): LowRank {
  const turned = (factor: Matrix): Matrix => {
    const { rows, columns } = factor.shape;
    return gathered(
      numbersOf(factor),
      { rows: columns, columns: rows },
      (row, column) => column * columns + row,
    );
  };
  return { left: turned(right), right: turned(left), scale };
}

/** PEFT stores A as [experts × rank, in], and B as [out, rank × experts] with the expert varying fastest. */
export function perExpert({ left, right, scale }: LowRank, rank: number): LowRank[] {
  const experts = right.shape.rows / rank;
  const numbers = numbersOf(left);
  return Array.from({ length: experts }, (_, expert) => ({
    left: gathered(
      numbers,
      { rows: left.shape.rows, columns: rank },
      (row, column) => (row * rank + column) * experts + expert,
    ),
    right: someRows(right, { start: expert * rank, end: (expert + 1) * rank }),
    scale,
  }));
}

/** Every band, and every expert, needs the whole factor. It is kept only until memory is collected. */
function numbersOf(factor: Matrix): () => Promise<Float32Array> {
  let kept: WeakRef<Float32Array> | undefined;
  return async () => {
    const known = kept?.deref();
    if (known) return known;
    using tensor = await readAll(factor);
    const numbers = tensor.toArray();
    kept = new WeakRef(numbers);
    return numbers;
  };
}

function gathered(
  source: () => Promise<Float32Array>,
  shape: Shape,
  indexOf: (row: number, column: number) => number,
): Matrix {
  const { columns } = shape;
  return {
    shape,
    async read({ start, end }) {
      const numbers = await source();
      const band = new Float32Array((end - start) * columns).map(
        (_, index) => numbers[indexOf(start + Math.floor(index / columns), index % columns)] ?? NaN,
      );
      return Tensor.of(band, { rows: end - start, columns });
    },
  };
}
