/** What the members of a set have in common: the original's weights and activations. */

import { unscoped } from '../../tensor/scope';

interface Shareable<Value> extends Disposable {
  share(): Value;
}

/** The first member to need something makes it, and the others take it from here. */
export class SharedWork implements Disposable {
  private readonly kept = new Map<string, Shareable<unknown>>();

  /** A job that is alone keeps nothing. */
  constructor(private readonly members: number) {}

  [Symbol.dispose](): void {
    for (const value of this.kept.values()) value[Symbol.dispose]();
  }

  /** The result is the caller's to free. */
  recall<Value extends Shareable<Value>>(key: string): Value | undefined {
    return this.kept.get(key)?.share() as Value | undefined;
  }

  /** The value stays the caller's. */
  keep<Value extends Shareable<Value>>(key: string, value: Value): Value {
    if (this.members > 1 && !this.kept.has(key))
      this.kept.set(
        key,
        unscoped(() => value.share()),
      );
    return value;
  }
}
