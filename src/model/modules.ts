/** A decoder is run a stage at a time: the embedding, each layer, the head. These are their weights. */

import type { Shape } from '../protocol/geometry';
import type { Architecture, Layer, Mlp } from './architecture';

export interface ModuleSpec {
  name: string;
  kind: 'table' | 'linear' | 'norm';
  /** Of its weight. It may also have a bias. */
  shape: Shape;
}

export const weightOf = (module: string): string => `${module}.weight`;
export const biasOf = (module: string): string => `${module}.bias`;

const spec = (
  kind: ModuleSpec['kind'],
  name: string | undefined,
  rows: number,
  columns: number,
): ModuleSpec[] => (name ? [{ name, kind, shape: { rows, columns } }] : []);

/** Separate projections, or one that holds them all. */
function projections(names: string[], heights: number[], width: number): ModuleSpec[] {
  const fused = heights.reduce((sum, height) => sum + height);
  return names.flatMap((name, index) =>
    spec('linear', name, names.length === 1 ? fused : (heights[index] ?? 0), width),
  );
}

export const qkvWidths = ({ heads, keyValueHeads }: Architecture, { attention }: Layer): number[] =>
  [heads, keyValueHeads, keyValueHeads].map((count) => count * attention.headDim);

export const mlpWidths = ({ gated, width }: Mlp): number[] => (gated ? [width, width] : [width]);

export function embeddingModules({
  embedding,
  vocabulary,
  positionTable,
  positions,
  projections,
  width,
}: Architecture): ModuleSpec[] {
  return [
    ...spec('table', embedding.module, vocabulary, embedding.width),
    ...spec('table', positionTable?.module, positions + (positionTable?.offset ?? 0), width),
    ...spec('linear', projections?.input, width, embedding.width),
  ];
}

export function layerModules(architecture: Architecture, layer: Layer): ModuleSpec[] {
  const { width, heads } = architecture;
  const { modules, mlp, attention } = layer;
  const mlpModules = (own: Mlp): ModuleSpec[] => [
    ...projections(own.inputs, mlpWidths(own), width),
    ...spec('linear', own.output, width, own.width),
  ];
  const specs = [
    ...[modules.attentionNorm, modules.attentionOutputNorm, modules.mlpNorm, modules.mlpOutputNorm].flatMap(
      (name) => spec('norm', name, 1, width),
    ),
    ...[modules.queryNorm, modules.keyNorm].flatMap((name) => spec('norm', name, 1, attention.headDim)),
    ...projections(modules.qkv, qkvWidths(architecture, layer), width),
    ...spec('linear', modules.output, width, heads * attention.headDim),
    ...('router' in mlp
      ? [...spec('linear', mlp.router, mlp.experts.length, width), ...mlp.experts.flatMap(mlpModules)]
      : mlpModules(mlp)),
  ];
  return specs.map((own) => ({ ...own, name: layer.prefix + own.name }));
}

export function headModules({
  finalNorm,
  projections,
  head,
  vocabulary,
  embedding,
  width,
}: Architecture): ModuleSpec[] {
  return [
    ...spec('norm', finalNorm, 1, width),
    ...spec('linear', projections?.output, embedding.width, width),
    ...spec('linear', head, vocabulary, embedding.width),
  ];
}

/** A tied head is listed once. */
export function allModules(architecture: Architecture): ModuleSpec[] {
  const layers = architecture.layers.flatMap((layer) => layerModules(architecture, layer));
  const head = headModules(architecture).filter(({ name }) => name !== architecture.embedding.module);
  return [...embeddingModules(architecture), ...layers, ...head];
}
