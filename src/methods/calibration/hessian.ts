import { ascending, cholesky, diagonal, indices } from '../../tensor/algebra';
import { owning, scoped, track, unscoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { option, type Task } from '../stages';

export const USUAL_DAMPING = 0.01;
const MOST_DAMPING = 1;
/** Of the mean diagonal. A smaller pivot is the rounding of F32, and no property of the inputs. */
const LEAST_PIVOT = 1e-6;

export const dampingOption = (): ReturnType<typeof option.number> =>
  option.number(USUAL_DAMPING, 0, 100, "What is added to the Hessian's diagonal, as a share of its mean");

export const meanDiagonal = (matrix: Tensor): number =>
  scoped(() => diagonal(matrix).reduce('sum') / matrix.shape.rows);

/** Tries more and more damping until `attempt` gives something, and notes what it took. */
export function withDamping<Result>(
  { name, journal }: Task,
  matrix: Tensor,
  asked: number,
  attempt: (ridge: number) => Result | undefined,
): Result | undefined {
  const unit = meanDiagonal(matrix);
  for (
    let damping = asked;
    unit > 0 && damping <= Math.max(asked, MOST_DAMPING);
    damping = Math.max(USUAL_DAMPING, 10 * damping)
  ) {
    const result = attempt(damping * unit);
    if (result && damping > asked)
      journal?.note(name, `its Hessian could not be factorized until the damping was raised to ${damping}`);
    if (result) return result;
  }
  return undefined;
}

/** With H = R Rᵀ, for rows and columns taken in `order`. */
export interface Factorization {
  factor: Tensor;
  order: Uint32Array;
  ridge: number;
}

/** The runs by their sums, and the values within each. */
function largestFirst(values: Float32Array, length: number): Uint32Array {
  const negated = values.map((value) => -value);
  const runAt = (run: number): Float32Array => negated.subarray(run * length, (run + 1) * length);
  const sums = Array.from(indices(values.length / length), (run) => runAt(run).reduce((a, b) => a + b));
  return Uint32Array.from(
    [...ascending(sums)].flatMap((run) => [...ascending(runAt(run))].map((place) => run * length + place)),
  );
}

/** Xᵀ X over the tokens. The weights that share an input share its factorization. */
export class Hessian implements Disposable {
  private readonly made = new Map<string, (Factorization & Disposable) | undefined>();

  /** The matrix stays the caller's. */
  constructor(readonly matrix: Tensor) {}

  /** With `reorder`, the columns of the largest inputs come first, in runs of `together` that are not parted. */
  factorize(task: Task, damping: number, reorder: boolean, together = 1): Factorization | undefined {
    return withDamping(task, this.matrix, damping, (ridge) => {
      const key = `${ridge} ${reorder && together}`;
      if (!this.made.has(key))
        this.made.set(
          key,
          unscoped(() => this.attempt(ridge, reorder, together)),
        );
      return this.made.get(key);
    });
  }

  [Symbol.dispose](): void {
    for (const factorization of this.made.values()) factorization?.[Symbol.dispose]();
  }

  private attempt(
    ridge: number,
    reorder: boolean,
    together: number,
  ): (Factorization & Disposable) | undefined {
    const { matrix } = this;
    const order = reorder ? largestFirst(diagonal(matrix).toArray(), together) : indices(matrix.shape.rows);
    const factor = cholesky(matrix, ridge, order);
    return factor && diagonal(factor).reduce('min') ** 2 > LEAST_PIVOT * meanDiagonal(matrix)
      ? owning({ factor, order, ridge })
      : undefined;
  }
}

/** One that is freed with the scope. */
export function hessianOf(matrix: Tensor): Hessian {
  const hessian = new Hessian(matrix);
  track(hessian);
  return hessian;
}
