/** Reads config.json, refusing by name any value that we would not honour. */

import { badInput, type Failure } from '../protocol/errors';
import type { Activation } from '../tensor/differentiable';

type Json = Record<string, unknown>;

const MOST_REPEATS = 4096;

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

  /** One item for each of a number of layers or experts. */
  times<Item>(key: string, make: (index: number) => Item): Item[] {
    const length = this.count(key);
    if (length > MOST_REPEATS) throw this.refuse(key, `and the most that Quantlens takes is ${MOST_REPEATS}`);
    return Array.from({ length }, (_, index) => make(index));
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

  /** For switches that we do not implement: each must be absent or have its usual value. */
  expect(usual: Json): void {
    for (const [key, value] of Object.entries(usual)) {
      if (this.has(key) && this.raw(key) !== value)
        throw this.refuse(key, 'which Quantlens does not implement');
    }
  }
}
