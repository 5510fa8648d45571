/** The one decoder. It runs one sequence, a row per token, within a scope. */

import * as f from '../tensor/differentiable';
import type { Tensor } from '../tensor/tensor';
import type { Architecture, Branch, Layer } from './architecture';
import type { CacheEntry, Ops } from './mixers/mixer';
import { type Embedding, type Linear, type Module, modulesOf, type Norm, type Outputs } from './modules';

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
}

export class Decoder implements Ops {
  /** `parameters` needs to hold only the segment that is run. */
  constructor(
    private readonly architecture: Architecture,
    private readonly parameters: ReadonlyMap<string, Tensor>,
    private readonly hooks: Hooks = {},
  ) {}

  embed(ids: Uint32Array): Tensor {
    const { embedding, embeddingScale = 1, projections, positionTable } = this.architecture;
    const tokens = f.scale(this.lookUp(embedding, ids), embeddingScale);
    const x = projections ? this.linear(projections.input, tokens) : tokens;
    if (!positionTable) return x;
    const positions = ids.map((_, position) => position + positionTable.offset);
    return f.add(x, this.lookUp(positionTable.module, positions));
  }

  layer({ branches }: Layer, x: Tensor): Tensor {
    return branches.reduce((stream, branch) => this.branch(branch, stream), x);
  }

  branch(branch: Branch, x: Tensor): Tensor {
    return this.addToStream(branch, x, branch.mixer.forward(this, this.mixerInput(branch, x)));
  }

  mixerInput({ norm, isPostNorm }: Branch, x: Tensor): Tensor {
    return isPostNorm ? x : this.norm(norm, x);
  }

  addToStream({ norm, outputNorm, isPostNorm }: Branch, x: Tensor, output: Tensor): Tensor {
    const sum = f.add(x, outputNorm ? this.norm(outputNorm, output) : output);
    return isPostNorm ? this.norm(norm, sum) : sum;
  }

  /** Rows are independent here, so a caller may pass a few at a time. */
  logits(x: Tensor): Tensor {
    return f.softCap(this.linear(this.architecture.head, this.headInput(x)), this.architecture.logitCap);
  }

  headInput(x: Tensor): Tensor {
    const { finalNorm, projections } = this.architecture;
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
    const { centred, epsilon, gainOffset, shape } = module;
    const gain = f.repeatColumns(f.shift(this.weight(module), gainOffset), x.shape.columns / shape.columns);
    return this.biased(
      module,
      f.multiply(f.rmsNorm(centred ? f.centre(x) : x, epsilon, shape.columns), gain),
    );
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

  private inputOf(modules: Linear[], x: Tensor, tokens?: Uint32Array): Tensor {
    const weights = modules.map(({ weight }) => weight);
    return this.hooks.input?.(weights, x, tokens) ?? x;
  }

  private apply(module: Linear, x: Tensor): Tensor {
    const y = this.costly(module.name, (known) => f.linear(x, this.weight(module), known));
    return this.biased(module, this.hooks.output?.(module.weight, x, y) ?? y);
  }

  private lookUp(module: Embedding, ids: Uint32Array): Tensor {
    const rows = f.gatherRows(this.weight(module), ids);
    return this.hooks.lookup?.(module.weight, ids, rows) ?? rows;
  }

  private biased(module: Linear | Norm, x: Tensor): Tensor {
    const bias = this.parameters.get(module.bias);
    return bias ? f.add(x, bias) : x;
  }
}
