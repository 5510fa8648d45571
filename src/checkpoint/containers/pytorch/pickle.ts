/** Reads a pickle as data. Nothing is imported or called: the caller says what each name stands for. */

import type { Cursor } from '../cursor';

const MOST_STEPS = 5e6;

export interface Meanings {
  /** A function here may be applied to arguments. It throws for a name that it does not know. */
  global: (name: string) => unknown;
  persistent: (id: unknown) => unknown;
}

/** Dicts become maps; lists, tuples and sets become arrays. */
export function unpickle(cursor: Cursor, meanings: Meanings): unknown {
  const [stack, marks, memo]: [unknown[], number[], Map<number, unknown>] = [
    [],
    [],
    new Map<number, unknown>(),
  ];
  const push = (value: unknown): void => void stack.push(value);
  const pop = (count: number): unknown[] => {
    if (count > stack.length || count < 0) throw cursor.damaged('its pickle uses a value that it never gave');
    return stack.splice(stack.length - count);
  };
  const marked = (): unknown[] => pop(stack.length - (marks.pop() ?? Infinity));
  const text = (size: 1 | 4 | 8): void => push(cursor.take(cursor.unsigned(size)).toString());
  const integer = (bytes: Buffer): void =>
    push(bytes.length > 0 && bytes.length <= 6 ? bytes.readIntLE(0, bytes.length) : bytes.length && NaN);
  const extend = (items: unknown[]): void => {
    const target = stack.at(-1);
    if (Array.isArray(target)) for (const item of items) target.push(item);
    else if (target instanceof Map)
      for (let index = 0; index < items.length; index += 2) target.set(items[index], items[index + 1]);
    else throw cursor.damaged('its pickle adds to something that is no container');
  };
  const apply = ([callee, args]: unknown[]): void => {
    if (typeof callee !== 'function' || !Array.isArray(args))
      throw cursor.damaged('its pickle calls something that is no function');
    push((callee as (args: unknown[]) => unknown)(args));
  };

  const steps: Partial<Record<string, () => unknown>> = {
    '\x80': () => cursor.skip(1),
    '\x95': () => cursor.skip(8),
    '(': () => marks.push(stack.length),
    N: () => push(null),
    '\x88': () => push(true),
    '\x89': () => push(false),
    K: () => push(cursor.unsigned(1)),
    M: () => push(cursor.unsigned(2)),
    J: () => integer(cursor.take(4)),
    '\x8a': () => integer(cursor.take(cursor.unsigned(1))),
    G: () => push(cursor.take(8).readDoubleBE()),
    U: () => text(1),
    T: () => text(4),
    X: () => text(4),
    '\x8c': () => text(1),
    '\x8d': () => text(8),
    ')': () => push([]),
    ']': () => push([]),
    '\x8f': () => push([]),
    '}': () => push(new Map()),
    t: () => push(marked()),
    '\x85': () => push(pop(1)),
    '\x86': () => push(pop(2)),
    '\x87': () => push(pop(3)),
    a: () => extend(pop(1)),
    s: () => extend(pop(2)),
    e: () => extend(marked()),
    u: () => extend(marked()),
    '\x90': () => extend(marked()),
    q: () => memo.set(cursor.unsigned(1), stack.at(-1)),
    r: () => memo.set(cursor.unsigned(4), stack.at(-1)),
    '\x94': () => memo.set(memo.size, stack.at(-1)),
    h: () => push(memo.get(cursor.unsigned(1))),
    j: () => push(memo.get(cursor.unsigned(4))),
    c: () => push(meanings.global(`${cursor.line()}.${cursor.line()}`)),
    '\x93': () =>
      push(
        meanings.global(
          pop(2)
            .map((part) => (typeof part === 'string' ? part : '?'))
            .join('.'),
        ),
      ),
    Q: () => push(meanings.persistent(pop(1)[0])),
    R: () => apply(pop(2)),
    // A state dict carries the versions of its modules as an attribute, which is of no use here.
    b: () => pop(1),
  };
  for (let count = 0; count < MOST_STEPS; count++) {
    const code = String.fromCharCode(cursor.unsigned(1));
    if (code === '.') return pop(1)[0];
    const step = steps[code];
    if (!step)
      throw cursor.damaged(`its pickle has the instruction ${code.charCodeAt(0)}, which no state dict needs`);
    step();
  }
  throw cursor.damaged(`its pickle has over ${MOST_STEPS} instructions`);
}
