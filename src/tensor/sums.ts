import { addGram, addMatmul, OVER_ROWS, matmul } from './algebra';
import { unscoped } from './scope';
import { Tensor } from './tensor';

/** Running totals by key. They belong to no scope, so they can grow inside any. */
export class Sums<Key = string> implements Disposable {
  private readonly totals = new Map<Key, Tensor>();

  get(key: Key): Tensor | undefined {
    return this.totals.get(key);
  }

  keys(): Key[] {
    return [...this.totals.keys()];
  }

  /** The caller owns the result. */
  take(key: Key): Tensor | undefined {
    const total = this.totals.get(key);
    this.totals.delete(key);
    return total;
  }

  /** Hands over each total in turn, and frees it when the next is asked for. */
  *drain(): Generator<[Key, Tensor]> {
    for (const key of this.totals.keys()) {
      using total = this.take(key);
      if (total) yield [key, total];
    }
  }

  add(key: Key, term: Tensor, merge: 'add' | 'max' = 'add'): void {
    using sofar = this.take(key);
    this.totals.set(
      key,
      unscoped(() => (sofar ? sofar[merge](term) : term.share())),
    );
  }

  /** Adds aᵀ b in place. */
  addMatmul(key: Key, a: Tensor, b: Tensor): void {
    const total = this.totals.get(key);
    if (total) addMatmul(total, a, b, OVER_ROWS);
    else
      this.totals.set(
        key,
        unscoped(() => matmul(a, b, OVER_ROWS)),
      );
  }

  /** Adds xᵀ x in place. */
  addGram(key: Key, x: Tensor): void {
    const total =
      this.totals.get(key) ??
      unscoped(() => Tensor.zeros({ rows: x.shape.columns, columns: x.shape.columns }));
    this.totals.set(key, total);
    addGram(total, x);
  }

  [Symbol.dispose](): void {
    for (const total of this.totals.values()) total[Symbol.dispose]();
    this.totals.clear();
  }
}
