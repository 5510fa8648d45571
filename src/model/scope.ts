/** Declares modules under a path, so that families and mixers name only what is their own. */

import type { Shape } from '../protocol/geometry';
import type { Embedding, GgufMapping, Linear, Norm, NormStyle, Parameter } from './modules';

interface ScopeSettings {
  /** The width of the residual stream. */
  hiddenSize: number;
  norm: NormStyle;
  /** Precedes each name, such as `model.layers.3.mlp.`. */
  prefix?: string;
  layer?: number;
  expert?: number;
  tokenShare?: number;
  /** Precedes each label, and follows each GGUF kind: `expert 2 ` and `_exps`. */
  labelPrefix?: string;
  ggufSuffix?: string;
  isTransposed?: boolean;
}

type Rearrangement = Pick<GgufMapping, 'rowOrder' | 'columnOrder' | 'values' | 'dimensions' | 'pieces'>;

type LinearOptions = Partial<Pick<Linear, 'role' | 'fusedSet' | 'makesScores'>> & Rearrangement;

export class Scope {
  constructor(private readonly settings: ScopeSettings) {}

  get hiddenSize(): number {
    return this.settings.hiddenSize;
  }

  get prefix(): string {
    return this.settings.prefix ?? '';
  }

  within(path: string, changes: Partial<ScopeSettings> = {}): Scope {
    return new Scope({ ...this.settings, prefix: `${this.prefix}${path}.`, ...changes });
  }

  /** `shape` is [out, in]. */
  linear(path: string, ggufKind: string, shape: Shape, options: LinearOptions = {}): Linear {
    const { role = 'projection', fusedSet, makesScores, ...rearrangement } = options;
    const { labelPrefix = '', isTransposed, tokenShare } = this.settings;
    // V8 is slow to add keys after a spread, and a model may have 30,000 of these.
    return Object.assign(this.declare(path, ggufKind, shape, rearrangement), {
      kind: 'linear' as const,
      bias: `${this.prefix}${path}.bias`,
      role,
      label: labelPrefix + path,
      fusedSet: fusedSet && this.prefix + fusedSet,
      makesScores,
      isTransposed,
      tokenShare,
    });
  }

  /** A projection that reads the residual stream. */
  fromStream(path: string, ggufKind: string, rows: number, options?: LinearOptions): Linear {
    return this.linear(path, ggufKind, { rows, columns: this.hiddenSize }, options);
  }

  /** A norm that is narrower than its input norms each head apart. */
  norm(path: string, ggufKind: string, width = this.hiddenSize, changes: Partial<NormStyle> = {}): Norm {
    const style = { ...this.settings.norm, ...changes };
    const { gainOffset } = style;
    const values: GgufMapping['values'] = {
      toGguf: (gain) => gain.add(gainOffset),
      fromGguf: (gain) => gain.subtract(gainOffset),
    };
    return {
      ...this.declare(path, ggufKind, { rows: 1, columns: width }, gainOffset ? { values } : {}),
      ...style,
      kind: 'norm',
      bias: `${this.prefix}${path}.bias`,
      dimensions: [width],
      groupWidth: width,
    };
  }

  /** One with a gain for every channel, that norms each group of them apart. */
  groupedNorm(path: string, ggufKind: string, groups: number, groupWidth: number): Norm {
    const norm = this.norm(path, ggufKind, groups * groupWidth);
    return { ...norm, groupWidth, gguf: { ...norm.gguf, dimensions: [groups, groupWidth] } };
  }

  embedding(path: string, ggufKind: string, shape: Shape): Embedding {
    return { ...this.declare(path, ggufKind, shape), kind: 'embedding' };
  }

  /** Its names are given whole, since they need not end in `.weight`. */
  parameter(path: string, ggufName: string, dimensions: number[], rearrangement?: Rearrangement): Parameter {
    const columns = dimensions.at(-1) ?? 1;
    const rows = dimensions.slice(0, -1).reduce((count, length) => count * length, 1);
    const declared = this.declare(path, ggufName.replace(/\.\w+$/, ''), { rows, columns }, rearrangement);
    return {
      ...declared,
      kind: 'parameter',
      weight: declared.name,
      dimensions,
      gguf: { ...declared.gguf, name: this.ggufPrefix + ggufName },
    };
  }

  ggufName(kind: string): string {
    return `${this.ggufPrefix}${kind}.weight`;
  }

  private get ggufPrefix(): string {
    return this.settings.layer === undefined ? '' : `blk.${this.settings.layer}.`;
  }

  private declare(
    path: string,
    ggufKind: string,
    shape: Shape,
    rearrangement?: Rearrangement,
  ): Omit<Embedding, 'kind'> {
    const { layer, expert, ggufSuffix = '' } = this.settings;
    const name = this.prefix + path;
    const kind = ggufKind + ggufSuffix;
    return {
      name,
      weight: `${name}.weight`,
      shape,
      dimensions: [shape.rows, shape.columns],
      layer,
      expert,
      gguf: { name: this.ggufName(kind), kind, ...rearrangement },
    };
  }
}
