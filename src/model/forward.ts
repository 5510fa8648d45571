/** The one decoder. It runs one sequence, a row per token, within a scope. */

import { whole } from '../protocol/geometry';
import { topColumns } from '../tensor/algebra';
import * as f from '../tensor/differentiable';
import { Tensor } from '../tensor/tensor';
import type { Architecture, Experts, Layer, Mlp } from './architecture';
import { ropeAngles } from './rope';
import { biasOf, mlpWidths, qkvWidths, weightOf } from './stages';

/** Ways to watch or alter a run. Weights are known by their names. */
export interface Hooks {
  /** The rows of a table that were looked up. */
  lookup?: (weight: string, ids: Uint32Array, rows: Tensor) => Tensor;
  /** Once for the input that these weights share. Experts see only some `tokens`. */
  input?: (weights: string[], x: Tensor, tokens?: Uint32Array) => Tensor;
  /** Each product of a weight with its input. */
  output?: (weight: string, x: Tensor, y: Tensor) => Tensor;
  /** Keys and values, as a runtime would cache them. */
  cached?: (x: Tensor, headWidth: number) => Tensor;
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
    const { prefix, modules, mlp } = layer;
    const norm = (name: string | undefined, value: Tensor): Tensor =>
      name ? this.norm(prefix + name, value) : value;
    const branch = (input: Tensor, before: string, body: (x: Tensor) => Tensor, after?: string): Tensor =>
      this.architecture.norm.afterResidual
        ? norm(before, f.add(input, body(input)))
        : f.add(input, norm(after, body(norm(before, input))));

    const attended = branch(
      x,
      modules.attentionNorm,
      (input) => this.attention(layer, input),
      modules.attentionOutputNorm,
    );
    const feed = (input: Tensor): Tensor =>
      'router' in mlp ? this.experts(prefix, mlp, input) : this.mlp(prefix, mlp, input);
    return branch(attended, modules.mlpNorm, feed, modules.mlpOutputNorm);
  }

  /** Rows are independent here, so a caller may pass a few at a time. */
  logits(x: Tensor): Tensor {
    const { finalNorm, projections, head, logitCap } = this.architecture;
    const normed = finalNorm ? this.norm(finalNorm, x) : x;
    return f.softCap(
      this.linear(head, projections ? this.linear(projections.output, normed) : normed),
      logitCap,
    );
  }

  private attention(layer: Layer, x: Tensor): Tensor {
    const { prefix, modules, attention, rope } = layer;
    const angles = rope && ropeAngles(rope, x.shape.rows);
    const positioned = (heads: Tensor, norm?: string): Tensor => {
      const normed = norm ? this.norm(prefix + norm, heads) : heads;
      return angles ? f.rotate(normed, angles, attention.headWidth) : normed;
    };
    const cached = (heads: Tensor): Tensor => this.hooks.cached?.(heads, attention.headWidth) ?? heads;

    const [q = x, k = x, v = x] = this.project(prefix, modules.qkv, qkvWidths(this.architecture, layer), x);
    const [queries, keys, values] = [
      positioned(q, modules.queryNorm),
      cached(positioned(k, modules.keyNorm)),
      cached(v),
    ];
    const mixed = this.costly(`${prefix}attention`, (known) =>
      f.attend(queries, keys, values, attention, known),
    );
    return this.linear(prefix + modules.output, mixed);
  }

  private mlp(prefix: string, mlp: Mlp, x: Tensor, tokens?: Uint32Array): Tensor {
    const [first = x, up] = this.project(prefix, mlp.inputs, mlpWidths(mlp), x, tokens);
    const activated = f.activate(first, this.architecture.activation);
    return this.linear(prefix + mlp.output, up ? f.multiply(activated, up) : activated, tokens);
  }

  private experts(prefix: string, { router, experts, perToken, renormalize }: Experts, x: Tensor): Tensor {
    const scores = this.linear(prefix + router, x);
    const { routes, shutOut } = route(scores, perToken);
    const shares = f.exp(f.logSoftmax(renormalize ? f.add(scores, shutOut) : scores));
    const outputs = experts.flatMap((expert, index) => {
      const tokens = Uint32Array.from(routes[index] ?? []);
      if (tokens.length === 0) return [];
      const share = f.gatherRows(
        f.slice(shares, { ...whole(shares.shape), column: index, columns: 1 }),
        tokens,
      );
      return f.multiply(this.mlp(prefix, expert, f.gatherRows(x, tokens), tokens), share);
    });
    return f.scatterRows(f.stackRows(outputs), Uint32Array.from(routes.flat()), x.shape.rows);
  }

  /** One output per width, whether each has a module or one module holds them all. */
  private project(
    prefix: string,
    modules: string[],
    widths: number[],
    x: Tensor,
    tokens?: Uint32Array,
  ): Tensor[] {
    const input =
      this.hooks.input?.(
        modules.map((name) => weightOf(prefix + name)),
        x,
        tokens,
      ) ?? x;
    const outputs = modules.map((name) => this.apply(prefix + name, input));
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
    const normed = f.normalize(centred ? f.centre(x) : x, epsilon, gain.shape.columns);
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
function route(scores: Tensor, perToken: number): { routes: number[][]; shutOut: Tensor } {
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
