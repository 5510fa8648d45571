/** Reads config.json, refusing by name any value that we would not honour. */

import { badInput, type Failure } from '../protocol/errors';
import type { Activation } from '../tensor/differentiable';

type Json = Record<string, unknown>;

export const MOST_REPEATS = 4096;

const ACTIVATIONS: Record<string, Activation> = {
  silu: 'silu',
  swish: 'silu',
  relu: 'relu',
  gelu: 'gelu',
  gelu_new: 'geluTanh',
  gelu_fast: 'geluTanh',
  gelu_pytorch_tanh: 'geluTanh',
};

export class Config {
  /** `path` is that of these values within the file. */
  constructor(
    private readonly file: string,
    private readonly values: Json,
    private readonly path = '',
  ) {}

  /** Old configs leave out whatever had its default at the time. */
  withDefaults(defaults: Json): Config {
    return new Config(this.file, { ...defaults, ...this.values }, this.path);
  }

  /** For values that something outside this section outranks. */
  withValues(values: Json): Config {
    return new Config(this.file, { ...this.values, ...values }, this.path);
  }

  get keys(): string[] {
    return Object.keys(this.values).filter((key) => this.has(key));
  }

  has(key: string): boolean {
    return this.raw(key) !== undefined;
  }

  raw(key: string): unknown {
    return this.values[key] ?? undefined;
  }

  refuse(key: string, reason: string): Failure {
    const value = this.has(key) ? JSON.stringify(this.values[key]).slice(0, 80) : 'missing';
    return badInput(
      `${this.file}: "${this.path}${key}" is ${value}, ${reason}. The model cannot be run, though it still opens and rounds.`,
    );
  }

  number(key: string, fallback?: number): number {
    const value = this.raw(key) ?? fallback;
    if (typeof value === 'number' && value >= 0) return value;
    throw this.refuse(key, 'where a number is needed');
  }

  optionalNumber(key: string): number | undefined {
    return this.has(key) ? this.number(key) : undefined;
  }

  count(key: string, fallback?: number): number {
    const value = this.number(key, fallback);
    if (Number.isInteger(value) && value > 0 && value < 2 ** 31) return value;
    throw this.refuse(key, 'where a positive whole number is needed');
  }

  /** A count of things that are each declared before any tensor is looked at, such as layers or experts. */
  repeats(key: string, fallback?: number): number {
    const count = this.count(key, fallback);
    if (count > MOST_REPEATS) throw this.refuse(key, `and the most that Quantlens takes is ${MOST_REPEATS}`);
    return count;
  }

  /** Nothing, if the config does not list `layer_types`. */
  layerType<const Type extends string>(index: number, known: [Type, Type]): Type | undefined {
    if (!this.has('layer_types')) return undefined;
    const type = known.find((name) => name === this.list('layer_types')[index]);
    if (type) return type;
    throw this.refuse('layer_types', `and layer ${index} is neither "${known[0]}" nor "${known[1]}"`);
  }

  flag(key: string, fallback = false): boolean {
    const value = this.raw(key) ?? fallback;
    if (typeof value === 'boolean') return value;
    throw this.refuse(key, 'where true or false is needed');
  }

  list(key: string): unknown[] {
    const value = this.raw(key) ?? [];
    if (Array.isArray(value)) return value;
    throw this.refuse(key, 'where a list is needed');
  }

  section(key: string): Config {
    const value = this.raw(key) ?? {};
    if (typeof value !== 'object' || Array.isArray(value))
      throw this.refuse(key, 'where an object is needed');
    return new Config(this.file, value as Json, `${this.path}${key}.`);
  }

  choice<Value>(key: string, choices: Record<string, Value>): Value {
    const name = this.raw(key);
    const chosen = typeof name === 'string' && Object.hasOwn(choices, name) ? choices[name] : undefined;
    if (chosen === undefined)
      throw this.refuse(key, `and Quantlens knows only ${Object.keys(choices).join(', ')}`);
    return chosen;
  }

  activation(key: string): Activation {
    return this.choice(key, ACTIVATIONS);
  }

  /** Each key with the older name that releases have for it, which outranks it. */
  withAliases(aliases: Record<string, string>): Config {
    const found = Object.entries(aliases).filter(([, older]) => this.has(older));
    return this.withValues(Object.fromEntries(found.map(([key, older]) => [key, this.raw(older)])));
  }

  /** For switches that we do not implement: each must be absent or have its usual value. */
  expect(usual: Json): void {
    for (const [key, value] of Object.entries(usual)) {
      if (this.has(key) && this.raw(key) !== value)
        throw this.refuse(key, 'which Quantlens does not implement');
    }
  }
}
