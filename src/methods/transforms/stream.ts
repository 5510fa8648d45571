/** Maps of the residual stream and of attention's values, folded into the weights around them. All of it can be differentiated. */

import {
  type Architecture,
  branchesOf,
  embeddingModules,
  headModules,
  type Layer,
  layerModules,
  type Site,
} from '../../model/architecture';
import { type Linear, type Module, type Norm, outputsOf, parameterNames } from '../../model/modules';
import { loadSegment, type Network } from '../../model/stream';
import { ascending } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { COLUMN, type Tensor } from '../../tensor/tensor';
import { type ChannelMap, Folding } from './folding';

/** x Aᵀ + v */
export interface Affine {
  matrix: Tensor;
  inverse: Tensor;
  shift?: Tensor;
}

type Parameters = ReadonlyMap<string, Tensor>;

/** A rotation passes through an RMS norm before a branch, and through no other. */
export const streamFolds = (architecture: Architecture): boolean =>
  !architecture.projections &&
  branchesOf(architecture).every(
    ({ norm, isPostNorm, outputNorm }) => norm && !norm.centred && !isPostNorm && !outputNorm,
  );

export const NO_STREAM = 'The norms of this architecture let no map of its residual stream be folded';

interface StreamNorm {
  norm: Norm;
  readers: Linear[];
  writers: Linear[];
}

/** Each norm of the stream, with the modules that read it and those that then write to the stream. */
export function streamNormsOf(architecture: Architecture): StreamNorm[] {
  const { finalNorm, head } = architecture;
  return [
    ...branchesOf(architecture).flatMap(({ norm, sites }) =>
      !norm
        ? []
        : {
            norm,
            readers: sites.flatMap(({ kind, readers }) => (kind === 'stream' ? readers : [])),
            writers: sites.flatMap(({ writesStream, readers }) => (writesStream ? readers : [])),
          },
    ),
    ...(finalNorm ? [{ norm: finalNorm, readers: [head], writers: [] }] : []),
  ];
}

/**
 * The stream's channels, from the least weight on them to the most, with the norms' gains folded in. A huge channel
 * is one that its gains shrink. Mixed with the others, its rounding error would meet their larger weights.
 */
export async function orderByImportance(network: Network): Promise<Uint32Array> {
  using totals = new Sums();
  for (const { norm, readers } of streamNormsOf(network.architecture).filter(
    ({ writers }) => writers.length > 0,
  )) {
    using squares = new Sums();
    for (const reader of readers) {
      using weights = await network.load(reader.weight);
      scoped(() => squares.add('', weights.pool(COLUMN, 'norm').map('square')));
    }
    using gain = await network.load(norm.weight);
    scoped(() => {
      const own = gain
        .add(norm.gainOffset)
        .map('square')
        .multiply(squares.get('') ?? 1);
      totals.add('', own.divide(own.reduce('sum') || 1));
    });
  }
  return ascending(totals.get('')?.toArray() ?? []);
}

/** The sites into whose values a matrix on each head folds. */
export const valueSitesOf = (layer: Layer): Site[] =>
  layer.branches.flatMap(({ sites }) => sites.filter(({ folds }) => folds.rotation));

/** On each run of channels that is as wide as the matrix. */
const affineMap = ({ matrix, inverse, shift }: Affine): ChannelMap => ({
  apply: (x) => f.blockMatmul(x, f.transpose(matrix)),
  compensate: (weight) => f.blockMatmul(weight, inverse),
  shift,
});

export interface Maps {
  /** With `gains` alone, the norms' gains move into their readers and the stream stays as it is. */
  stream?: Affine | 'gains';
  values?: (layer: Layer) => Affine | undefined;
}

/** The parameters of a segment that change. The head must not be tied, and a shift needs biases. Call it within a scope. */
export function foldMaps(
  architecture: Architecture,
  parameters: Parameters,
  { stream, values }: Maps,
): Map<string, Tensor> {
  const folding = new Folding(parameters);
  const map = typeof stream === 'object' ? affineMap(stream) : undefined;
  for (const { norm, readers, writers } of stream ? streamNormsOf(architecture) : []) {
    if (!parameters.has(norm.weight)) continue;
    folding.absorbGain(norm, readers);
    if (!map) continue;
    for (const reader of readers) folding.intoReader(reader, map);
    // The embedding has shifted the stream once and for all.
    for (const writer of writers) folding.intoWriter(outputsOf(writer), { ...map, shift: undefined });
  }
  if (map) folding.intoEmbedding(architecture.embedding, map);

  for (const layer of architecture.layers) {
    for (const { folds, readers } of valueSitesOf(layer)) {
      const own = folds.rotation && parameters.has(folds.rotation.module.weight) && values?.(layer);
      if (!folds.rotation || !own) continue;
      folding.intoWriter(folds.rotation, affineMap(own));
      for (const reader of readers) folding.intoReader(reader, affineMap(own));
    }
  }
  return folding.changed;
}

/** The network with some parameters of each segment changed as it is loaded. It takes over what `owned` holds. */
export function withChangedParameters(
  network: Network,
  change: (parameters: Parameters) => Parameters,
  owned: object = {},
): Network & Disposable {
  const { architecture } = network;
  const segments = [
    embeddingModules(architecture),
    ...architecture.layers.map(layerModules),
    headModules(architecture),
  ];
  const segmentOf = new Map(
    segments.flatMap((modules) => modules.flatMap(parameterNames).map((name) => [name, modules] as const)),
  );
  let last: ({ modules: Module[]; parameters: Map<string, Tensor> } & Disposable) | undefined;
  return {
    ...network,
    async load(name) {
      const modules = segmentOf.get(name) ?? [];
      if (last?.modules !== modules) {
        last?.[Symbol.dispose]();
        using segment = await loadSegment(network, modules);
        const shared = (): Map<string, Tensor> =>
          new Map(
            Array.from(new Map([...segment.parameters, ...change(segment.parameters)]), ([own, value]) => [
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
