/** The Hessian of an input site, and its factorizations. */

import { diagonal, matmul, OVER_COLUMNS } from '../../tensor/algebra';
import { type Cholesky, cholesky, type ColumnOrder, largestFirst, solve } from '../../tensor/cholesky';
import { withPrecision } from '../../tensor/precision';
import { owning, scoped, track, unscoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { option, type Task } from '../stages';

const USUAL_DAMPING = 0.01;
const MOST_DAMPING = 1;
/** On held-out text, more than this did worse however few the tokens were. */
const MOST_SHRINKAGE = 2;
/** Of the mean diagonal. A smaller pivot is the rounding of F32, and no property of the inputs. */
const LEAST_PIVOT = 1e-6;

export const dampingOption = (): ReturnType<typeof option.number> =>
  option.number(USUAL_DAMPING, 0, 100, "What is added to the Hessian's diagonal, as a share of its mean");

export const shrinkageOption = (): ReturnType<typeof option.number> =>
  option.number(0, 0, 100, 'More damping for a short text: this times the input channels over the tokens');

/** The values of those two options. */
export interface Damping {
  damping: number;
  shrinkage: number;
}

export const meanDiagonal = (matrix: Tensor): number =>
  scoped(() => diagonal(matrix).reduce('sum') / matrix.shape.rows);

interface Contents {
  matrix: Tensor;
  heldOut?: Tensor;
  channelsPerToken: number;
  isDamped: boolean;
  factors: Map<string, Cholesky | undefined>;
  predictors: Map<Cholesky, Tensor | undefined>;
}

/** Xᵀ X over the tokens. The weights that share an input share its factorization. */
export class Hessian implements Disposable {
  readonly #contents: Contents;

  private constructor(contents: Contents) {
    this.#contents = contents;
    track(this);
  }

  /** `heldOut` is some of the rows of X. Both stay the caller's. Without `tokens`, the matrix is taken as exact. */
  static of(
    matrix: Tensor,
    { heldOut, tokens = Infinity }: { heldOut?: Tensor; tokens?: number } = {},
  ): Hessian {
    return Hessian.create(matrix, { channelsPerToken: matrix.shape.rows / tokens, isDamped: false }, heldOut);
  }

  private static create(
    matrix: Tensor,
    { channelsPerToken, isDamped }: Pick<Contents, 'channelsPerToken' | 'isDamped'>,
    heldOut?: Tensor,
  ): Hessian {
    const own = unscoped(() => ({ matrix: matrix.share(), heldOut: heldOut?.share() }));
    return new Hessian({ ...own, channelsPerToken, isDamped, factors: new Map(), predictors: new Map() });
  }

  /** One of some of its channels, or of all in another order. It rests on the same tokens. */
  derive(matrix: Tensor): Hessian {
    return Hessian.create(matrix, this.#contents);
  }

  /** What is left for a run of its channels, from that run's block of a factor. The factor's damping is in it. */
  ofRoot(root: Tensor): Hessian {
    return Hessian.create(matmul(root, root, OVER_COLUMNS), { ...this.#contents, isDamped: true });
  }

  /**
   * With few tokens for its width, a Hessian says that many directions never occur, and compensation moves the error
   * into them. Other text does go there. So it is shrunk towards the identity, as a sample covariance is.
   */
  dampingFor({ damping, shrinkage }: Damping): number {
    const { isDamped, channelsPerToken } = this.#contents;
    return isDamped ? 0 : damping + Math.min(MOST_SHRINKAGE, shrinkage * channelsPerToken);
  }

  get matrix(): Tensor {
    return this.#contents.matrix;
  }

  [Symbol.dispose](): void {
    owning([this.#contents])[Symbol.dispose]();
  }

  /** Tries more and more damping, and notes what it took. */
  factorize(
    { name, journal }: Pick<Task, 'name' | 'journal'>,
    asked: number,
    { reorder = true, together = 1, isRigid = false }: ColumnOrder = {},
  ): Cholesky | undefined {
    const { factors } = this.#contents;
    for (
      let damping = asked;
      damping <= Math.max(asked, MOST_DAMPING);
      damping = Math.max(USUAL_DAMPING, 10 * damping)
    ) {
      const key = [damping, reorder, together, isRigid].join();
      if (!factors.has(key))
        factors.set(
          key,
          unscoped(() => this.attempt(damping, { reorder, together, isRigid })),
        );
      const factor = factors.get(key);
      if (factor && damping > asked)
        journal?.note(name, `its Hessian could not be factorized until the damping was raised to ${damping}`);
      if (factor) return factor;
    }
    return undefined;
  }

  /**
   * The held-out rows Z times the inverse of H - Zᵀ Z, [tokens, channels]. By Woodbury's identity that is
   * (I - Z H⁻¹ Zᵀ)⁻¹ Z H⁻¹, which needs no second factorization of the full width. It stays the Hessian's.
   */
  heldOutPredictor(factor: Cholesky): Tensor | undefined {
    const { heldOut, predictors } = this.#contents;
    if (!heldOut) return undefined;
    const attempt = (): Tensor | undefined =>
      unscoped(() => {
        const solved = solve(factor, heldOut);
        const rest = cholesky(matmul(solved, heldOut, OVER_COLUMNS).multiply(-1), 1);
        return rest && solve(rest, solved.transpose()).transpose();
      });
    // A token that is like no other leaves little of that identity, and then 16 bits are too few.
    if (!predictors.has(factor)) predictors.set(factor, attempt() ?? withPrecision('f32', attempt));
    return predictors.get(factor);
  }

  private attempt(
    damping: number,
    { reorder, together, isRigid }: Required<ColumnOrder>,
  ): Cholesky | undefined {
    const { matrix } = this;
    const unit = meanDiagonal(matrix);
    if (!(unit > 0)) return undefined;
    const order = reorder ? largestFirst(diagonal(matrix).toArray(), { together, isRigid }) : undefined;
    const factor = cholesky(matrix, damping * unit, order, together);
    const isSound = factor?.tiles.every(({ root }) => diagonal(root).reduce('min') ** 2 > LEAST_PIVOT * unit);
    return isSound ? factor : undefined;
  }
}
