/** The one decoder. It runs one sequence, a row per token, within a scope. */

import { whole } from '../protocol/geometry';
import { topColumns } from '../tensor/algebra';
import * as f from '../tensor/differentiable';
import { Tensor } from '../tensor/tensor';
import type { Architecture, Layer } from './architecture';
import { ropeAngles } from './rope';
import { biasOf, mlpWidths, qkvWidths, weightOf } from './modules';
import { type Half, HALVES, normsOf, type Unit, unitsOf } from './units';

/** Ways to watch or alter a run. Weights are known by their names. */
export interface Hooks {
  /** The rows of a table that were looked up. */
  lookup?: (weight: string, ids: Uint32Array, rows: Tensor) => Tensor;
  /** Once for the input that these weights share. Experts see only some `tokens`. */
  input?: (weights: string[], x: Tensor, tokens?: Uint32Array) => Tensor;
  /** Each product of a weight with its input. */
  output?: (weight: string, x: Tensor, y: Tensor) => Tensor;
  /** Keys and values, as a runtime would cache them. */
  cached?: (x: Tensor, of: { kind: 'keys' | 'values'; headDim: number; weights: string[] }) => Tensor;
  /** Wraps each costly step, which it may spare by giving the result of an earlier run. */
  recall?: (step: string, compute: (known?: Tensor) => Tensor) => Tensor;
}

export class Decoder {
  /** `parameters` needs to hold only the stage that is run. */
  constructor(
    private readonly architecture: Architecture,
    private readonly parameters: ReadonlyMap<string, Tensor>,
    private readonly hooks: Hooks = {},
  ) {}

  embed(ids: Uint32Array): Tensor {
    const { embedding, projections, positionTable } = this.architecture;
    const tokens = f.scale(this.lookUp(embedding.module, ids), embedding.scale);
    const x = projections ? this.linear(projections.input, tokens) : tokens;
    return positionTable
      ? f.add(
          x,
          this.lookUp(
            positionTable.module,
            ids.map((_, position) => position + positionTable.offset),
          ),
        )
      : x;
  }

  layer(layer: Layer, x: Tensor): Tensor {
    return HALVES.reduce((state, half) => this.half(layer, half, state), x);
  }

  // A half of a layer is these steps in turn. Calibration stops between them.

  half(layer: Layer, half: Half, x: Tensor): Tensor {
    const [input, [unit]] = [this.enter(layer, half, x), unitsOf(layer, half)];
    const output =
      unit && unit.expert === undefined
        ? this.contract(unit, this.expand(unit, input))
        : this.experts(layer, input);
    return this.leave(layer, half, x, output);
  }

  /** The input of the half's first projections. */
  enter(layer: Layer, half: Half, x: Tensor): Tensor {
    return this.architecture.norm.afterResidual ? x : this.norm(normsOf(layer, half).before, x);
  }

  /** The input of the unit's output projection. */
  expand(unit: Unit, x: Tensor, tokens?: Uint32Array): Tensor {
    if (!unit.mlp) return this.attention(unit, x);
    const [first = x, up] = this.project(unit.inputs, mlpWidths(unit.mlp), x, tokens);
    const { activation } = this.architecture;
    return up ? f.gate(first, activation, up) : f.activate(first, activation);
  }

  contract(unit: Unit, inner: Tensor, tokens?: Uint32Array): Tensor {
    return this.linear(unit.output, inner, tokens);
  }

  leave(layer: Layer, half: Half, x: Tensor, output: Tensor): Tensor {
    const { before, after } = normsOf(layer, half);
    return this.architecture.norm.afterResidual
      ? this.norm(before, f.add(x, output))
      : f.add(x, after ? this.norm(after, output) : output);
  }

  /** The tokens that each expert gets, and every token's share for each. */
  route({ prefix, mlp }: Layer, x: Tensor): { routes: number[][]; shares: Tensor } {
    if (!('router' in mlp)) throw new Error(`${prefix} has no experts.`);
    const scores = this.linear(prefix + mlp.router, x);
    const { routes, shutOut } = chooseExperts(scores, mlp.perToken);
    return { routes, shares: f.exp(f.logSoftmax(mlp.renormalize ? f.add(scores, shutOut) : scores)) };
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

  private attention({ layer, inputs }: Unit, x: Tensor): Tensor {
    const { prefix, modules, attention, rope } = layer;
    const angles = rope && ropeAngles(rope, x.shape.rows);
    const positioned = (heads: Tensor, norm?: string): Tensor => {
      const normed = norm ? this.norm(prefix + norm, heads) : heads;
      return angles ? f.rotate(normed, angles, attention.headDim) : normed;
    };
    const cached = (heads: Tensor, kind: 'keys' | 'values'): Tensor =>
      this.hooks.cached?.(heads, { kind, headDim: attention.headDim, weights: inputs.map(weightOf) }) ??
      heads;

    const [q = x, k = x, v = x] = this.project(inputs, qkvWidths(this.architecture, layer), x);
    const [queries, keys, values] = [
      positioned(q, modules.queryNorm),
      cached(positioned(k, modules.keyNorm), 'keys'),
      cached(v, 'values'),
    ];
    return this.costly(`${prefix}attention`, (known) => f.attend(queries, keys, values, attention, known));
  }

  private experts(layer: Layer, x: Tensor): Tensor {
    const { routes, shares } = this.route(layer, x);
    const outputs = unitsOf(layer, 'mlp').flatMap((expert, index) => {
      const tokens = Uint32Array.from(routes[index] ?? []);
      if (tokens.length === 0) return [];
      const share = f.gatherRows(
        f.slice(shares, { ...whole(shares.shape), column: index, columns: 1 }),
        tokens,
      );
      return f.multiply(
        this.contract(expert, this.expand(expert, f.gatherRows(x, tokens), tokens), tokens),
        share,
      );
    });
    return f.scatterRows(f.stackRows(outputs), Uint32Array.from(routes.flat()), x.shape.rows);
  }

  /** One output per width, whether each has a module or one module holds them all. */
  private project(modules: string[], widths: number[], x: Tensor, tokens?: Uint32Array): Tensor[] {
    const input = this.hooks.input?.(modules.map(weightOf), x, tokens) ?? x;
    const outputs = modules.map((name) => this.apply(name, input));
    const [fused] = outputs;
    if (!fused || outputs.length === widths.length) return outputs;
    let end = 0;
    return widths.map((columns) =>
      f.slice(fused, { ...whole(fused.shape), columns, column: (end += columns) - columns }),
    );
  }

  private linear(module: string, x: Tensor, tokens?: Uint32Array): Tensor {
    return this.apply(module, this.hooks.input?.([weightOf(module)], x, tokens) ?? x);
  }

  private apply(module: string, x: Tensor): Tensor {
    const y = this.costly(module, (known) => f.linear(x, this.weight(module), known));
    return this.biased(module, this.hooks.output?.(weightOf(module), x, y) ?? y);
  }

  /** A gain narrower than `x` norms each head apart. */
  private norm(module: string, x: Tensor): Tensor {
    const { centred, epsilon, gainOffset } = this.architecture.norm;
    const gain = f.shift(this.weight(module), gainOffset);
    const normed = f.rmsNorm(centred ? f.centre(x) : x, epsilon, gain.shape.columns);
    return this.biased(
      module,
      f.multiply(normed, f.repeatColumns(gain, x.shape.columns / gain.shape.columns)),
    );
  }

  private lookUp(module: string, ids: Uint32Array): Tensor {
    const rows = f.gatherRows(this.weight(module), ids);
    return this.hooks.lookup?.(weightOf(module), ids, rows) ?? rows;
  }

  private costly(step: string, compute: (known?: Tensor) => Tensor): Tensor {
    return this.hooks.recall?.(step, compute) ?? compute();
  }

  private biased(module: string, x: Tensor): Tensor {
    const bias = this.parameters.get(biasOf(module));
    return bias ? f.add(x, bias) : x;
  }

  private weight(module: string): Tensor {
    const weight = this.parameters.get(weightOf(module));
    if (!weight) throw new Error(`${module} is not loaded.`);
    return weight;
  }
}

/** The tokens of each expert, and what to add to the scores so that softmax ignores the experts not chosen. */
function chooseExperts(scores: Tensor, perToken: number): { routes: number[][]; shutOut: Tensor } {
  const { rows, columns } = scores.shape;
  const routes = Array.from({ length: columns }, (): number[] => []);
  const shutOut = new Float32Array(rows * columns).fill(-1e30);
  topColumns(scores, perToken)
    .toArray()
    .forEach((expert, index) => {
      const token = Math.floor(index / perToken);
      routes[expert]?.push(token);
      shutOut[token * columns + expert] = 0;
    });
  return { routes, shutOut: Tensor.of(shutOut, scores.shape) };
}
