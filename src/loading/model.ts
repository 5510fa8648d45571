/** A checkpoint seen as a model: its weights with their roles, each shaped [out, in]. */

import { type Checkpoint, isEmpty, sumBytes, type Weight } from '../checkpoint/checkpoint';
import { DTYPES } from '../checkpoint/containers/dtypes';
import { isRemote } from '../checkpoint/hub/address';
import { openCheckpoint } from '../checkpoint/open';
import { nameFormat } from '../formats/names';
import type { PartOutline } from '../formats/quantized';
import { type Role, roleOf } from '../model/roles';
import { badInput } from '../protocol/errors';
import { area, transposed } from '../protocol/geometry';
import type { Problem, TensorSummary } from '../protocol/inspection';
import { formatBytes } from '../protocol/wording';
import { transposeMatrix } from '../tensor/matrix';

export type ModelWeight = Weight & {
  role?: Role;
  /** Its name in transformers, if its file gives it another. */
  alias?: string;
  /** The matrices of a stack of experts. */
  members?: ModelWeight[];
};

export interface Model extends Checkpoint {
  architecture?: string;
  /** As the file lists them. */
  listed: ModelWeight[];
  /** The same, with each stack of experts taken apart. */
  weights: ModelWeight[];
  /** By names and aliases. */
  byName: Map<string, ModelWeight>;
  /** Whether a config and the names of the tensors show it to be a decoder that we know. */
  isDecoder: boolean;
}

export async function openModel(path: string): Promise<Model> {
  const opened = await openCheckpoint(path);
  const checkpoint = opened.layout === 'gguf' ? await (await import('./gguf')).importGguf(opened) : opened;
  const named = checkpoint.config?.model_type ?? checkpoint.gguf?.get('general.architecture')?.decode();
  const architecture = typeof named === 'string' ? named : undefined;
  const withRole = (weight: ModelWeight): ModelWeight => {
    const role = weight.dimensions.length >= 2 ? roleOf(weight.name, architecture) : undefined;
    return {
      ...(role?.transposed ? transpose(weight) : weight),
      role,
      members: weight.members?.map(withRole),
    };
  };
  const listed = checkpoint.weights.map(withRole);
  const weights = listed.flatMap((weight) => weight.members ?? weight);
  const byName = new Map([
    ...weights.map((weight) => [weight.alias ?? weight.name, weight] as const),
    ...listed.map((weight) => [weight.name, weight] as const),
  ]);
  return {
    ...checkpoint,
    architecture,
    listed,
    weights,
    byName,
    isDecoder: !!architecture && weights.some(({ role }) => role),
  };
}

/** For jobs that read every tensor. */
export async function openWholeModel(path: string): Promise<Model> {
  const model = await openModel(path);
  refuseRemote(model);
  refuseOnErrors(model.problems);
  if (model.undecoded) throw badInput(model.undecoded);
  return model;
}

export function refuseRemote({ path, files }: Model): void {
  if (isRemote(path))
    throw badInput(
      `${path} is on the Hub, and this needs all ${formatBytes(sumBytes(files))} of it. Download it first: quantlens download ${path}`,
    );
}

export function refuseOnErrors(problems: Problem[]): void {
  const errors = problems.filter(({ severity }) => severity === 'error').map(({ message }) => message);
  const more = errors.length > 5 ? [`There are ${errors.length - 5} more errors.`] : [];
  if (errors.length > 0) throw badInput([...errors.slice(0, 5), ...more].join('\n'));
}

/** Checkpoints saved from a bare decoder lack a prefix, and multimodal ones have swapped theirs. */
export function findWeight({ byName }: Model, name: string): ModelWeight | undefined {
  const bare = name.replace(
    /^(model\.language_model\.|language_model\.model\.|language_model\.|transformer\.|model\.)/,
    '',
  );
  const spellings = [
    name,
    ...[
      '',
      'model.',
      'transformer.',
      'model.language_model.',
      'language_model.model.',
      'language_model.',
    ].map((prefix) => prefix + bare),
  ];
  return spellings.map((spelling) => byName.get(spelling)).find(Boolean);
}

export function weightNamed(model: Model, name: string): ModelWeight {
  const weight = findWeight(model, name);
  if (!weight)
    throw badInput(`${model.path} has no tensor named ${name}. Compare checkpoints of the same model.`);
  return weight;
}

/** All but those that lie past the end of a file that is cut short. */
export function readableWeights({ files, listed: weights }: Model): ModelWeight[] {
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
    format:
      weight.undecodable?.format ??
      (weight.kind === 'packed' ? nameParts(weight.parts) : weight.dtype.toLowerCase()),
    quantized: weight.kind === 'packed',
    bitsPerWeight: bitsPer(bytes, area(shape)),
    bytes,
    place: role && { layer: role.layer, projection: role.projection, order: role.order },
    members: weight.members?.map(summarizeWeight),
  };
}

/** Packed weights are [out, in] in every layout. */
function transpose(weight: ModelWeight): ModelWeight {
  const shape = transposed(weight.shape);
  return weight.kind === 'packed'
    ? weight
    : { ...weight, shape, dimensions: [shape.rows, shape.columns], values: transposeMatrix(weight.values) };
}

/** The weight as a Hugging Face folder has it. */
export function inFolder({ architecture }: Model, weight: ModelWeight): ModelWeight {
  return weight.alias
    ? { ...weight, name: weight.alias, role: weight.role && roleOf(weight.alias, architecture) }
    : weight;
}
