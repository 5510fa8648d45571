/** Maps of the residual stream and of attention's values, folded into the weights around them. All of it can be differentiated. */

import type { Architecture, Layer } from '../../model/architecture';
import {
  biasOf,
  embeddingModules,
  headModules,
  layerModules,
  type ModuleSpec,
  weightOf,
} from '../../model/modules';
import { loadSegment, type Network } from '../../model/stream';
import { type Half, HALVES, normsOf, unitsOf } from '../../model/units';
import { ones } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import { owning, scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';

/** x Aᵀ + v */
export interface Affine {
  matrix: Tensor;
  inverse: Tensor;
  shift?: Tensor;
}

type Parameters = ReadonlyMap<string, Tensor>;

/** A rotation passes through an RMS norm before a branch, and through no other. */
export const streamFolds = ({ norm, layers, projections }: Architecture): boolean =>
  !norm.centred &&
  !norm.afterResidual &&
  !projections &&
  layers.every((layer) => HALVES.every((half) => !normsOf(layer, half).after));

export const NO_STREAM = 'The norms of this architecture let no map of its residual stream be folded';

/** Each norm of the stream, with the modules that read it and those that then write to the stream. */
export function junctionsOf({
  layers,
  finalNorm,
  head,
}: Architecture): { norm: string; readers: string[]; writers: string[] }[] {
  const ofHalf = (layer: Layer, half: Half): { norm: string; readers: string[]; writers: string[] } => {
    const units = unitsOf(layer, half);
    const router = half === 'mlp' && 'router' in layer.mlp ? [layer.prefix + layer.mlp.router] : [];
    return {
      norm: normsOf(layer, half).before,
      readers: [...router, ...units.flatMap(({ inputs }) => inputs)],
      writers: units.map(({ output }) => output),
    };
  };
  return [
    ...layers.flatMap((layer) => HALVES.map((half) => ofHalf(layer, half))),
    ...(finalNorm ? [{ norm: finalNorm, readers: [head], writers: [] }] : []),
  ];
}

/** Keeps the parameters of a stage as they change. */
class Folding {
  readonly changed = new Map<string, Tensor>();

  constructor(private readonly parameters: Parameters) {}

  get(name: string): Tensor | undefined {
    return this.changed.get(name) ?? this.parameters.get(name);
  }

  change(name: string, change: (value: Tensor) => Tensor): void {
    const value = this.get(name);
    if (value) this.changed.set(name, change(value));
  }

  /** The module undoes the map on each run of its inputs. */
  read(module: string, { inverse, shift }: Affine): void {
    this.change(weightOf(module), (weight) => f.blockMatmul(weight, inverse));
    const weight = this.get(weightOf(module));
    if (!weight || !shift) return;
    const shifts = f.repeatColumns(shift, weight.shape.columns / shift.shape.columns);
    this.change(biasOf(module), (bias) => f.subtract(bias, f.linear(shifts, weight)));
  }

  /** The module applies the map to each run of its last outputs. */
  write(module: string, { matrix, shift }: Affine, width: number): void {
    const mapLast = (outputs: Tensor, map: (rows: Tensor) => Tensor): Tensor => {
      const { rows, columns } = outputs.shape;
      if (rows === width) return map(outputs);
      const part = (row: number, height: number): Tensor =>
        f.slice(outputs, { row, rows: height, column: 0, columns });
      return f.stackRows([part(0, rows - width), map(part(rows - width, width))]);
    };
    const turn = (rows: Tensor): Tensor =>
      width === matrix.shape.rows
        ? f.matmul(matrix, rows)
        : f.transpose(f.blockMatmul(f.transpose(rows), f.transpose(matrix)));
    const move = (column: Tensor): Tensor =>
      shift
        ? f.add(turn(column), f.transpose(f.repeatColumns(shift, width / shift.shape.columns)))
        : turn(column);
    this.change(weightOf(module), (weight) => mapLast(weight, turn));
    this.change(biasOf(module), (bias) => f.transpose(mapLast(f.transpose(bias), move)));
  }
}

export interface Maps {
  /** With `gains` alone, the norms' gains move into their readers and the stream stays as it is. */
  stream?: Affine | 'gains';
  values?: (layer: Layer) => Affine | undefined;
}

/** The parameters of a stage that change. The head must not be tied, and a shift needs biases. Call it within a scope. */
export function foldMaps(
  architecture: Architecture,
  parameters: Parameters,
  { stream, values }: Maps,
): Map<string, Tensor> {
  const [folding, { gainOffset }] = [new Folding(parameters), architecture.norm];
  for (const { norm, readers, writers } of stream ? junctionsOf(architecture) : []) {
    const gain = parameters.get(weightOf(norm))?.add(gainOffset);
    if (!gain) continue;
    folding.change(weightOf(norm), ({ shape }) => ones(shape).subtract(gainOffset));
    for (const module of readers) folding.change(weightOf(module), (weight) => weight.multiply(gain));
    if (typeof stream !== 'object') continue;
    for (const module of readers) folding.read(module, stream);
    for (const module of writers) folding.write(module, { ...stream, shift: undefined }, architecture.width);
  }
  if (typeof stream === 'object') {
    const { matrix, shift } = stream;
    folding.change(weightOf(architecture.embedding.module), (table) =>
      shift ? f.add(f.linear(table, matrix), shift) : f.linear(table, matrix),
    );
  }
  for (const layer of architecture.layers) {
    const [unit] = unitsOf(layer, 'attention');
    const map = unit && parameters.has(weightOf(unit.output)) && values?.(layer);
    if (!unit || !map) continue;
    folding.write(unit.inputs.at(-1) ?? '', map, architecture.keyValueHeads * layer.attention.headDim);
    folding.read(unit.output, map);
  }
  return folding.changed;
}

/** The network with some parameters of each stage changed as it is loaded. It takes over what `owned` holds. */
export function withChangedParameters(
  network: Network,
  change: (parameters: Parameters) => Parameters,
  owned: object = {},
): Network & Disposable {
  const { architecture } = network;
  const stages = [
    embeddingModules(architecture),
    ...architecture.layers.map((layer) => layerModules(architecture, layer)),
    headModules(architecture),
  ];
  const stageOf = new Map(
    stages.flatMap((modules) =>
      modules.flatMap(({ name }) => [[weightOf(name), modules] as const, [biasOf(name), modules] as const]),
    ),
  );
  let last: ({ modules: ModuleSpec[]; parameters: Map<string, Tensor> } & Disposable) | undefined;
  return {
    ...network,
    async load(name) {
      const modules = stageOf.get(name) ?? [];
      if (last?.modules !== modules) {
        last?.[Symbol.dispose]();
        using stage = await loadSegment(network, modules);
        const shared = (): Map<string, Tensor> =>
          new Map(
            Array.from(new Map([...stage.parameters, ...change(stage.parameters)]), ([own, value]) => [
              own,
              value.share(),
            ]),
          );
        last = owning({ modules, parameters: scoped(shared) });
      }
      return last.parameters.get(name)?.share() ?? network.load(name);
    },
    [Symbol.dispose]: () => owning([last, owned])[Symbol.dispose](),
  };
}
