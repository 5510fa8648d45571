/** The tensors of an MLX folder as transformers holds them: under its names, and with each expert apart. */

import { group } from 'd3-array';

import type { Checkpoint, DenseWeight, Weight } from '../checkpoint/checkpoint';
import { denseWeight } from '../checkpoint/open';
import { rowsOfPacked } from '../checkpoint/row-views';
import { allModules, type Architecture } from '../model/architecture';
import { type Module, parameterNames } from '../model/modules';
import { Failure } from '../protocol/errors';
import { itemAt } from '../protocol/lists';
import { indices } from '../tensor/algebra';
import { mapMatrix, transposeMatrix } from '../tensor/matrix';
import { joinPieces } from './gguf-pieces';
import { type MlxMapping, mlxMappingOf } from './mlx-names';
import type { ModelWeight } from './model';

interface Owner extends MlxMapping {
  module: Module;
  parameter: string;
}

export const isMlxFolder = ({ layout, metadata }: Checkpoint): boolean =>
  layout === 'mlx' || metadata.format === 'mlx';

export function mlxViews(
  weights: Weight[],
  architecture: Architecture | Failure,
  modelType = '',
): ModelWeight[] {
  if (architecture instanceof Failure) return weights;
  const modules = allModules(architecture);
  const owners = modules.flatMap((module) =>
    parameterNames(module).map((parameter) => ({
      module,
      parameter,
      ...mlxMappingOf(modelType, module, parameter),
    })),
  );
  const byName = group(owners, ({ name }) => name);
  const stored = new Map(weights.map((weight) => [weight.name, weight]));
  const ofHalves = new Map(modules.flatMap((module) => joinedHalves(module, modelType, stored)));
  // mlx-lm takes gains to be whole once it has turned the convolutions.
  const hasWholeGains = !weights.some(
    ({ name, dimensions }) => /conv1d\.weight$/.test(name) && dimensions[2] !== 1,
  );

  return weights.map((weight) => {
    const halves = ofHalves.get(weight.name);
    if (halves) return { ...weight, members: halves };
    const own = byName.get(weight.name) ?? [];
    const [owner] = own;
    if (!owner) return weight;
    const isStack = owner.module.expert !== undefined;
    // A tensor of another shape is left as it is. Running the model will say what is wrong with it.
    if (String(weight.dimensions) !== String(isStack ? [own.length, ...owner.dimensions] : owner.dimensions))
      return weight;
    if (isStack) return { ...weight, members: own.map((member, index) => expertOf(weight, member, index)) };
    const view = weight.kind === 'dense' ? denseView(weight, owner, hasWholeGains) : weight;
    const alias = aliasOf(owner);
    return alias === weight.name ? view : { ...view, alias };
  });
}

/** A wrapper in transformers has its decoder at `model.language_model`, and its head at the top. */
const aliasOf = ({ name, parameter }: Owner): string =>
  name.startsWith('language_model.')
    ? parameter.replace(/^model\./, 'model.language_model.')
    : name.startsWith('backbone.')
      ? parameter.replace(/^model\./, 'backbone.')
      : parameter;

function expertOf(stack: Weight, owner: Owner, expert: number): Weight {
  const name = aliasOf(owner);
  const count = itemAt(stack.dimensions, 0);
  const entries = stack.entries.map((entry) => ({
    ...entry,
    name,
    dimensions: entry.dimensions.slice(1),
    offset: entry.offset + (expert * entry.bytes) / count,
    bytes: entry.bytes / count,
  }));
  if (stack.kind === 'dense') return denseWeight(itemAt(entries, 0));
  const { shape, dimensions } = owner.module;
  if (stack.undecodable) return { ...stack, name, entries, shape, dimensions };
  const rows = indices(shape.rows).map((row) => expert * shape.rows + row);
  return { ...rowsOfPacked(stack, rows), name, entries };
}

function denseView(weight: DenseWeight, { module, parameter, shift }: Owner, hasWholeGains: boolean): Weight {
  if (parameter !== module.weight) return weight;
  if (shift !== 0 && hasWholeGains)
    return { ...weight, values: mapMatrix(weight.values, (gain) => gain.subtract(shift)), isVerbatim: false };
  if (module.kind === 'linear' && module.isTransposed) {
    const values = transposeMatrix(weight.values);
    const dimensions = weight.dimensions.toReversed();
    return { ...weight, values, shape: values.shape, dimensions, isVerbatim: false };
  }
  return module.dimensions.length === 3
    ? denseWeight({ ...itemAt(weight.entries, 0), dimensions: module.dimensions })
    : weight;
}

const HALVES = ['embed_q', 'unembed_out'];

/** mlx-lm's converter cuts latent attention's `kv_b_proj` in two, just as llama.cpp's does. The first half gets the whole. */
function joinedHalves(
  module: Module,
  modelType: string,
  stored: ReadonlyMap<string, Weight>,
): [string, Weight[]][] {
  const { pieces } = module.gguf;
  if (!pieces) return [];
  const { name } = mlxMappingOf(modelType, module, module.weight);
  const names = HALVES.map((half) => name.replace('kv_b_proj', half));
  const asPieces = pieces.flatMap((piece, index) => {
    const weight = stored.get(itemAt(names, index));
    return weight ? [[piece.name, weight] as const] : [];
  });
  const joined = joinPieces(module, pieces, new Map(asPieces));
  return joined ? names.map((own, index) => [own, index === 0 ? [joined] : []]) : [];
}
