/** A result as mlx-lm's converter would save it: under its names, with the experts of a layer in stacks. */

import { group, sort } from 'd3-array';

import { openValues, type Outline, sumBytes } from '../../checkpoint/checkpoint';
import { leftOutProblems } from '../../checkpoint/companions';
import { type EntrySpec, specify } from '../../checkpoint/containers/entry';
import type { Appender } from '../../checkpoint/containers/writer';
import { whyNotMlx } from '../../checkpoint/layouts/mlx/modes';
import { mlxWriter } from '../../checkpoint/layouts/mlx/writer';
import { planShards, type ShardItem } from '../../checkpoint/output/folder';
import { nameFormat } from '../../formats/names';
import { type MlxMapping, mlxMappingOf } from '../../loading/mlx-names';
import { findWeight, type Model, type ModelWeight } from '../../loading/model';
import type { Scheme } from '../../methods/recipes/scheme';
import { itemAt } from '../../protocol/lists';
import { mapMatrix, type Matrix } from '../../tensor/matrix';
import { folderOutput } from '../folder/output';
import { writeMatrix, writeUnquantized } from '../folder/unquantized';
import { addsBiases, type Output, type TensorPlan, type Writer } from '../writer';
import { departuresOf, mlxConfig } from './config';
import { mlxFamilyOf } from './families';

export const mlxFolder: Writer = {
  outputKind: 'folder',
  audience: 'MLX',
  takesBands: true,
  obstacle: (_, items, scheme) => methodObstacle(scheme) ?? firstObstacle(items),
  priceOf: (outline) => sumBytes(mlxWriter.entries(outline)),
  plan,
};

function methodObstacle({ kv, activations, method, names }: Scheme): string | undefined {
  if (kv) return 'its files say nothing of keys and values, which mlx_lm.generate --kv-bits rounds';
  if (activations)
    return `it quantizes weights only, and this recipe rounds activations to ${nameFormat(activations)}`;
  if (method.allocator?.splits)
    return `it has one format for each module, and ${names.get(method.allocator)} mixes several within one`;

  return undefined;
}

function firstObstacle(items: readonly TensorPlan[]): string | undefined {
  if (addsBiases(items)) return 'the method adds biases that the model does not have';
  for (const { outline, name } of items) {
    const obstacle = outline && whyNotHeld(outline, name);
    if (obstacle) return obstacle;
  }
  return undefined;
}

function whyNotHeld(outline: Outline, name: string): string | undefined {
  const { parts, rotations = [], fitted = [], reorders, residual } = outline;
  if (rotations.length > 0 || fitted.length > 0 || reorders)
    return `it cannot rotate, scale or reorder the input of ${name} as it runs`;
  if (residual) return `it has no place for the residual of ${name}`;
  if (parts.length > 1) return `it has one format for each module, and ${name} would have several`;
  const { format } = itemAt(parts, 0);
  const cause = whyNotMlx(format);
  return cause && `${cause}, and ${name} would be in ${nameFormat(format)}`;
}

interface Placed {
  item: TensorPlan;
  mapping: MlxMapping;
  outline?: Outline;
  /** Its own. Those of an expert are pieces of its stack's. */
  entries: EntrySpec[];
}

function mappingOf(model: Model, weight: ModelWeight): MlxMapping {
  const { module } = weight;
  if (!module) throw new Error(`${weight.name} is no part of the model.`);
  const isBias = !!module.bias && findWeight(model, module.bias) === weight;
  return mlxMappingOf(model.modelType ?? '', module, isBias && module.bias ? module.bias : module.weight);
}

function place(model: Model, item: TensorPlan): Placed {
  const mapping = mappingOf(model, item.weight);
  const outline = item.outline && { ...item.outline, name: mapping.name };
  const entries = outline
    ? mlxWriter.entries(outline)
    : [specify(mapping.name, item.dtype, mapping.dimensions)];
  return { item, mapping, outline, entries };
}

const expertOf = ({ item }: Placed): number | undefined => item.weight.module?.expert;

/** What the files know an entry by. */
const pieceName = (placed: Placed, { name }: EntrySpec): string =>
  expertOf(placed) === undefined ? name : `${name}[${expertOf(placed)}]`;

function shardItemOf(members: Placed[]): ShardItem {
  const first = itemAt(members, 0);
  if (expertOf(first) === undefined) return first;
  const inOrder = sort(members, expertOf);
  return {
    entries: first.entries.map((entry) => ({
      ...specify(entry.name, entry.dtype, [members.length, ...entry.dimensions]),
      pieces: inOrder.map((member) => pieceName(member, entry)),
    })),
  };
}

function plan(model: Model, items: TensorPlan[]): Output {
  const family = mlxFamilyOf(model);
  if (!family) throw new Error(`mlx-lm has no ${model.modelType}.`);
  const places = new Map(items.map((item) => [item, place(model, item)]));
  const placeOf = (item: TensorPlan): Placed => {
    const placed = places.get(item);
    if (!placed) throw new Error(`${item.name} is not in the plan.`);
    return placed;
  };
  const modules = [...group(places.values(), ({ mapping }) => mapping.name).values()];
  const outlines = modules.flatMap((members) => itemAt(members, 0).outline ?? []);

  return {
    ...folderOutput(model, {
      shards: planShards(modules.map(shardItemOf), mlxWriter),
      config: () =>
        mlxConfig(
          model,
          family,
          outlines.length > 0 ? mlxWriter.quantizationConfig(outlines, []) : undefined,
        ),
      sinkInto: (files, signal) => ({
        quantized(item, weight) {
          const placed = placeOf(item);
          if (!placed.outline) throw new Error(`${item.name} has no format.`);
          for (const [index, bytes] of mlxWriter.serialize(weight, placed.outline).entries())
            files.append(pieceName(placed, itemAt(placed.entries, index)), bytes);
        },
        dense: (item, values) => writeFloats(placeOf(item), values, files, signal),
      }),
    }),
    layout: mlxWriter.name,
    problems: [...departuresOf(model, family), ...leftOutProblems(model)],
    bytesOf: (item) => sumBytes(placeOf(item).entries),
  };
}

async function writeFloats(
  placed: Placed,
  given: Matrix | undefined,
  files: Appender,
  signal: AbortSignal,
): Promise<void> {
  const { item, mapping, entries } = placed;
  const own: Appender = { append: (_, bytes) => files.append(pieceName(placed, itemAt(entries, 0)), bytes) };
  if (!given && mapping.shift === 0 && !item.weight.role?.transposed)
    return writeUnquantized(item.weight, item.dtype, own, signal);
  using opened = given ? undefined : await openValues(item.weight);
  const values = given ?? opened?.values;
  if (!values) throw new Error(`${item.name} has no values.`);
  // Without its role, a matrix of GPT-2 is written as it is seen: [out, in].
  const upright = { ...item.weight, role: undefined };
  const shifted = mapMatrix(values, (band) => band.add(mapping.shift));
  await writeMatrix(upright, shifted, item.dtype, own, signal);
}
