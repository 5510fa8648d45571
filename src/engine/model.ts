/** A checkpoint seen as a model: its weights with their roles, each shaped [out, in]. */

import { type Checkpoint, type DenseWeight, isEmpty, sumBytes, type Weight } from '../checkpoint/checkpoint';
import { DTYPES } from '../checkpoint/containers/dtypes';
import { openCheckpoint } from '../checkpoint/open';
import type { PartOutline } from '../formats/quantized';
import { nameFormat } from '../formats/names';
import { type Role, roleOf } from '../model/roles';
import { badInput } from '../protocol/errors';
import { area, sameShape, transposed } from '../protocol/geometry';
import type { Problem, TensorSummary } from '../protocol/inspection';
import { formatShape } from '../protocol/wording';
import { readAll } from '../tensor/matrix';
import { scoped } from '../tensor/scope';

export type ModelWeight = Weight & { role?: Role };

export interface Model extends Checkpoint {
  architecture?: string;
  weights: ModelWeight[];
  byName: Map<string, ModelWeight>;
  /** Whether a config and the names of the tensors show it to be a decoder that we know. */
  isDecoder: boolean;
}

export async function openModel(path: string): Promise<Model> {
  const checkpoint = await openCheckpoint(path);
  const { model_type: modelType } = checkpoint.config ?? {};
  const architecture = typeof modelType === 'string' ? modelType : undefined;
  const weights = checkpoint.weights.map((weight): ModelWeight => {
    const role = weight.dimensions.length === 2 ? roleOf(weight.name, architecture) : undefined;
    return { ...(role?.transposed && weight.kind === 'dense' ? transpose(weight) : weight), role };
  });
  const byName = new Map(weights.map((weight) => [weight.name, weight]));
  return {
    ...checkpoint,
    architecture,
    weights,
    byName,
    isDecoder: !!architecture && weights.some(({ role }) => role),
  };
}

/** For jobs that need every tensor. */
export async function openWholeModel(path: string): Promise<Model> {
  const model = await openModel(path);
  refuseOnErrors(model.problems);
  if (model.undecoded) throw badInput(model.undecoded);
  return model;
}

export function refuseOnErrors(problems: Problem[]): void {
  const errors = problems.filter(({ severity }) => severity === 'error').map(({ message }) => message);
  const more = errors.length > 5 ? [`There are ${errors.length - 5} more errors.`] : [];
  if (errors.length > 0) throw badInput([...errors.slice(0, 5), ...more].join('\n'));
}

export function weightNamed(model: Model, name: string): ModelWeight {
  const weight = model.byName.get(name);
  if (!weight)
    throw badInput(`${model.path} has no tensor named ${name}. Compare checkpoints of the same model.`);
  return weight;
}

/** The weight of `reference` that answers to a weight of `model`. */
export function counterpart(reference: Model, weight: ModelWeight, model: Model): ModelWeight {
  const original = weightNamed(reference, weight.name);
  if (sameShape(original.shape, weight.shape)) return original;
  const shapes = `${formatShape(weight.dimensions)} in ${model.path} and ${formatShape(original.dimensions)} in ${reference.path}`;
  throw badInput(`${weight.name} is ${shapes}. Compare checkpoints of the same model.`);
}

/** All but those that lie past the end of a file that is cut short. */
export function readableWeights({ files, weights }: Model): ModelWeight[] {
  const sizes = new Map(files.map(({ path, bytes }) => [path, bytes]));
  return weights.filter(({ entries }) =>
    entries.every(({ file, offset, bytes }) => offset + bytes <= (sizes.get(file) ?? 0)),
  );
}

export const holdsFloats = (weight: Weight): boolean =>
  !isEmpty(weight) && (weight.kind === 'packed' || DTYPES[weight.dtype].isFloat);

/** A decoder's linear layers; in any other file, every matrix of floats. */
export function isTarget(model: Model, weight: ModelWeight): boolean {
  return weight.dimensions.length === 2 && holdsFloats(weight) && (!model.isDecoder || !!weight.role);
}

export const countParameters = (weights: readonly Weight[]): number =>
  weights.reduce((sum, { shape }) => sum + area(shape), 0);

export const bitsPer = (bytes: number, parameters: number): number =>
  parameters > 0 ? (8 * bytes) / parameters : 0;

export const nameParts = (parts: readonly PartOutline[]): string =>
  [...new Set(parts.map(({ format }) => nameFormat(format)))].join(' + ');

export function summarizeWeight(weight: ModelWeight): TensorSummary {
  const { name, dimensions, shape, role } = weight;
  const bytes = sumBytes(weight.entries);
  return {
    name,
    shape: dimensions,
    format: weight.kind === 'packed' ? nameParts(weight.parts) : weight.dtype.toLowerCase(),
    quantized: weight.kind === 'packed',
    bitsPerWeight: bitsPer(bytes, area(shape)),
    bytes,
    place: role && { layer: role.layer, projection: role.projection, order: role.order },
  };
}

function transpose(weight: DenseWeight): DenseWeight {
  const shape = transposed(weight.shape);
  return {
    ...weight,
    shape,
    dimensions: [shape.rows, shape.columns],
    values: {
      shape,
      async read({ start, end }) {
        using stored = await readAll(weight.values);
        return scoped(() =>
          stored.slice({ row: 0, column: start, rows: shape.columns, columns: end - start }).transpose(),
        );
      },
    },
  };
}
