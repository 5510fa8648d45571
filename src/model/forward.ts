/** The one decoder. It runs within a scope, on a row per token. Unless its context says otherwise, they are one sequence. */

import * as f from '../tensor/differentiable';
import type { Tensor } from '../tensor/tensor';
import { type Architecture, type Branch, type Layer, stateWidthOf } from './architecture';
import { type Context, WHOLE_SEQUENCE } from './context';
import type { CacheEntry, Ops } from './mixers/mixer';
import { type Embedding, type Linear, type Module, modulesOf, type Norm, type Outputs } from './modules';
import { readSlot, type Slot, withSlot } from './state';

/** Ways to watch or alter a run. Weights are known by their names. */
export interface Hooks {
  /** The rows of an embedding that were looked up. */
  lookup?: (weight: string, ids: Uint32Array, rows: Tensor) => Tensor;
  /** Once for the input that these weights share. Experts see only some `tokens`. */
  input?: (weights: string[], x: Tensor, tokens?: Uint32Array) => Tensor;
  /** Each product of a weight with its input. */
  output?: (weight: string, x: Tensor, y: Tensor) => Tensor;
  /** Keys and values, as a runtime would cache them. */
  cached?: (x: Tensor, entry: CacheEntry) => Tensor;
  /** Wraps each costly step, which it may spare by giving the result of an earlier run. */
  recall?: (step: string, compute: (known?: Tensor) => Tensor) => Tensor;
  /** For a run that fills a cache, or goes on from one. */
  context?: Context;
}

export class Decoder implements Ops {
  /** `parameters` needs to hold only the segment that is run. Of a table it may hold some rows, whose places `rowsOf` gives. */
  constructor(
    private readonly architecture: Architecture,
    private readonly parameters: ReadonlyMap<string, Tensor>,
    private readonly hooks: Hooks = {},
    private readonly rowsOf: (table: Embedding, ids: Uint32Array) => Uint32Array = (_, ids) => ids,
  ) {}

  get context(): Context {
    return this.hooks.context ?? WHOLE_SEQUENCE;
  }

  /** The record that enters the first layer. */
  embed(ids: Uint32Array): Tensor {
    const { perLayerInputs } = this.architecture;
    const x = this.embedTokens(ids);
    const spare = stateWidthOf(this.architecture) - x.shape.columns;
    if (spare === 0) return x;
    const state = f.joinColumns([x, x.zerosLike({ rows: ids.length, columns: spare })]);
    if (!perLayerInputs) return state;
    const { table, slot, combine } = perLayerInputs;
    return withSlot(state, slot, combine(this, this.lookUp(table, ids), x));
  }

  private embedTokens(ids: Uint32Array): Tensor {
    const { embedding, embeddingScale = 1, projections, positionTable } = this.architecture;
    const tokens = f.scale(this.lookUp(embedding, ids), embeddingScale);
    const x = projections ? this.linear(projections.input, tokens) : tokens;
    if (!positionTable) return x;
    const positions = this.context.positions(ids.length).map((position) => position + positionTable.offset);
    return f.add(x, this.lookUp(positionTable.module, positions));
  }

  layer({ branches }: Layer, x: Tensor): Tensor {
    return branches.reduce((stream, branch) => this.branch(branch, stream), x);
  }

  branch(branch: Branch, state: Tensor): Tensor {
    const { mixer } = branch;
    const input = this.mixerInput(branch, state);
    if (!mixer.lending) return this.addToStream(branch, state, mixer.forward(this, input));
    const { lent, finish } = mixer.lending.begin(this, input);
    return this.addToStream(branch, withSlot(state, mixer.lending.slot, lent), finish());
  }

  mixerInput({ norm, isPostNorm, mixer }: Branch, state: Tensor): Tensor {
    const stream = readSlot(state, this.stream);
    const x = norm && !isPostNorm ? this.norm(norm, stream) : stream;
    return mixer.reads ? f.joinColumns([x, readSlot(state, mixer.reads)]) : x;
  }

  addToStream(branch: Branch, state: Tensor, output: Tensor): Tensor {
    const { norm, outputNorm, outputScale = 1, waitsIn, collects, isPostNorm, streamScale } = branch;
    const own = f.scale(outputNorm ? this.norm(outputNorm, output) : output, outputScale);
    if (waitsIn) return withSlot(state, waitsIn, own);
    const added = collects ? this.norm(collects.norm, f.add(own, readSlot(state, collects.slot))) : own;
    const sum = f.add(readSlot(state, this.stream), added);
    const normed = norm && isPostNorm ? this.norm(norm, sum) : sum;
    return withSlot(state, this.stream, streamScale ? f.multiply(normed, this.weight(streamScale)) : normed);
  }

  /** Rows are independent here, so a caller may pass a few at a time. */
  logits(x: Tensor): Tensor {
    const { head, logitScale = 1, logitCap } = this.architecture;
    return f.softCap(f.scale(this.linear(head, this.headInput(x)), logitScale), logitCap);
  }

  headInput(state: Tensor): Tensor {
    const { finalNorm, projections } = this.architecture;
    const x = readSlot(state, this.stream);
    const normed = finalNorm ? this.norm(finalNorm, x) : x;
    return projections ? this.linear(projections.output, normed) : normed;
  }

  project<const Parts extends readonly Outputs[]>(
    parts: Parts,
    x: Tensor,
    tokens?: Uint32Array,
  ): { [Index in keyof Parts]: Tensor } {
    const modules = modulesOf(parts);
    const input = this.inputOf(modules, x, tokens);
    // A fused projection is computed once, for all its parts.
    const products = new Map<Linear, Tensor>();
    return parts.map(({ module, start, count }) => {
      const y = products.get(module) ?? this.apply(module, input);
      products.set(module, y);
      return count === y.shape.columns ? y : f.sliceColumns(y, start, count);
    }) as { [Index in keyof Parts]: Tensor };
  }

  linear(module: Linear, x: Tensor, tokens?: Uint32Array): Tensor {
    return this.apply(module, this.inputOf([module], x, tokens));
  }

  norm(module: Norm, x: Tensor): Tensor {
    const { centred, epsilon, gainOffset, shape, groupWidth } = module;
    const gain = f.repeatColumns(f.shift(this.weight(module), gainOffset), x.shape.columns / shape.columns);
    return this.biased(module, f.multiply(f.rmsNorm(centred ? f.centre(x) : x, epsilon, groupWidth), gain));
  }

  weight(module: Module): Tensor {
    const weight = this.parameters.get(module.weight);
    if (!weight) throw new Error(`${module.weight} is not loaded.`);
    return weight;
  }

  cached(x: Tensor, entry: CacheEntry): Tensor {
    return this.hooks.cached?.(x, entry) ?? x;
  }

  costly(step: string, compute: (known?: Tensor) => Tensor): Tensor {
    return this.hooks.recall?.(step, compute) ?? compute();
  }

  private get stream(): Slot {
    return { start: 0, width: this.architecture.hiddenSize };
  }

  private inputOf(modules: Linear[], x: Tensor, tokens?: Uint32Array): Tensor {
    const weights = modules.map(({ weight }) => weight);
    return this.hooks.input?.(weights, x, tokens) ?? x;
  }

  private apply(module: Linear, x: Tensor): Tensor {
    const y = this.costly(module.name, (known) => f.linear(x, this.weight(module), known));
    return this.biased(module, this.hooks.output?.(module.weight, x, y) ?? y);
  }

  private lookUp(module: Embedding, ids: Uint32Array): Tensor {
    const rows = f.gatherRows(this.weight(module), this.rowsOf(module, ids));
    return this.hooks.lookup?.(module.weight, ids, rows) ?? rows;
  }

  private biased(module: Linear | Norm, x: Tensor): Tensor {
    const bias = this.parameters.get(module.bias);
    return bias ? f.add(x, bias) : x;
  }
}
