/** A checkpoint seen as a model: its weights with their modules, each shaped [out, in], however it was saved. */

import { type Checkpoint, isEmpty, sumBytes, type Weight } from '../checkpoint/checkpoint';
import { DTYPES } from '../checkpoint/containers/dtypes';
import { isRemote } from '../checkpoint/hub/address';
import { nameFormat } from '../formats/names';
import type { PartOutline } from '../formats/quantized';
import type { Architecture } from '../model/architecture';
import type { Module } from '../model/modules';
import { badInput, Failure } from '../protocol/errors';
import { area } from '../protocol/geometry';
import type { Place, Problem, TensorSummary } from '../protocol/inspection';
import { splitAdapter } from '../protocol/merged';
import { formatBytes } from '../protocol/wording';
import type { Adapter } from './adapters/adapter';

/** Of a projection in a layer of the decoder, or of any tower if there is no decoder. These are what a format is for, unless the user says otherwise. */
export interface Role {
  layer: number;
  /** Equal for the weights that runtimes fuse. */
  fusedSet?: string;
  /** Whether transformers stores it as [in, out]. */
  transposed?: boolean;
}

export type ModelWeight = Weight & {
  /** The source has no such weight: a method needs it. */
  isAdded?: boolean;
  /** Its name in transformers, if its file gives it another. */
  alias?: string;
  /** Whose weight or bias it is, if the architecture is known. */
  module?: Module;
  role?: Role;
  place?: Place;
  /** What a matrix in a layer is, if its name or shape shows it to be no projection. */
  whyKept?: string;
  /** The matrices of a stack of experts. Of the pieces that a GGUF cuts a weight into, the first has that weight, and the others none. */
  members?: ModelWeight[];
  /** For one of those in a folder: the tensor that it is part of. */
  stack?: Stack;
};

/** As transformers stores it in floats. */
export interface Stack {
  name: string;
  dimensions: number[];
  /** Expert by expert. */
  members: string[];
  /** Whether each expert is [in, out], and whether the outputs of gate and up come in turn. */
  isTransposed?: boolean;
  isInterleaved?: boolean;
}

export interface Model extends Checkpoint {
  /** `model_type`, or else `general.architecture`. */
  modelType?: string;
  /** Or why there is none. Such a model still opens and rounds. */
  architecture: Architecture | Failure;
  /** `general.architecture`, if it can be written as a GGUF. */
  ggufName?: string;
  /** As the file lists them. */
  listed: ModelWeight[];
  /** The same, with each stack of experts taken apart. */
  weights: ModelWeight[];
  /** By names and aliases. */
  byName: Map<string, ModelWeight>;
  /** Whether a config and the names of the tensors tell the projections of its layers from its other matrices. */
  knowsLayers: boolean;
  /** Whether they show it to be a language model with a decoder, beside which any other tower counts for less. */
  isDecoder: boolean;
  /** What is merged into it; or if that has the model's own path, what it is. */
  adapter?: Adapter;
}

export function indexWeights(listed: ModelWeight[]): Pick<Model, 'listed' | 'weights' | 'byName'> {
  const weights = listed.flatMap((weight) => weight.members ?? weight);
  const byName = new Map([
    ...weights.map((weight) => [folderName(weight), weight] as const),
    ...listed.map((weight) => [weight.name, weight] as const),
  ]);
  return { listed, weights, byName };
}

/** What a Hugging Face folder calls it. */
export const folderName = ({ alias, name }: ModelWeight): string => alias ?? name;

/** A bare decoder has none of these before its names, and wrappers have changed theirs over the years. */
const ROOTS = [
  'model.language_model.',
  'language_model.model.',
  'language_model.',
  'transformer.',
  'backbone.',
  'model.',
  '',
];

export function findWeight({ byName }: Pick<Model, 'byName'>, name: string): ModelWeight | undefined {
  const same = byName.get(name);
  if (same) return same;
  const bare = name.slice(ROOTS.find((root) => name.startsWith(root))?.length);
  return ROOTS.map((root) => byName.get(root + bare)).findLast(Boolean);
}

export function weightNamed(model: Model, name: string): ModelWeight {
  const weight = findWeight(model, name);
  if (!weight)
    throw badInput(`${model.path} has no tensor named ${name}. Compare checkpoints of the same model.`);
  return weight;
}

/** Whether its architecture is one that Quantlens knows. */
export const canRun = ({ architecture }: Model): boolean => !(architecture instanceof Failure);

export function architectureOf({ architecture }: Model): Architecture {
  if (architecture instanceof Failure) throw architecture;
  return architecture;
}

export function refuseRemote(model: Model): void {
  const path = Object.values(splitAdapter(model.path)).find(isRemote);
  const files = model.files.filter((file) => isRemote(file.path));
  if (path)
    throw badInput(
      `${path} is on the Hub, and this needs all ${formatBytes(sumBytes(files))} of it. Download it first: quantlens download ${path}`,
    );
}

export function refuseOnErrors(problems: Problem[]): void {
  const errors = problems.filter(({ severity }) => severity === 'error').map(({ message }) => message);
  const more = errors.length > 5 ? [`There are ${errors.length - 5} more errors.`] : [];
  if (errors.length > 0) throw badInput([...errors.slice(0, 5), ...more].join('\n'));
}

/** All but those that lie past the end of a file that is cut short. */
export function readableWeights({ files, listed: weights }: Pick<Model, 'files' | 'listed'>): ModelWeight[] {
  const sizes = new Map(files.map(({ path, bytes }) => [path, bytes]));
  return weights.filter(({ entries }) =>
    entries.every(({ file, offset, bytes }) => offset + bytes <= (sizes.get(file) ?? 0)),
  );
}

export const holdsFloats = (weight: Weight): boolean =>
  !isEmpty(weight) && (weight.kind === 'packed' || DTYPES[weight.dtype].isFloat);

/** The projections that have a role; in a file of no known layers, every matrix of floats. */
export function isTarget(model: Model, weight: ModelWeight): boolean {
  return weight.dimensions.length === 2 && holdsFloats(weight) && (!model.knowsLayers || !!weight.role);
}

export const countParameters = (weights: readonly Weight[]): number =>
  weights.reduce((sum, { shape }) => sum + area(shape), 0);

/** Of its files; but with an adapter merged in, of its tensors, since the factors are no part of the merged model. */
export function sizeOf({ adapter, path, files, listed }: Model): number {
  const isMerged = adapter && adapter.path !== path;
  return sumBytes(isMerged ? listed.flatMap(({ entries }) => entries) : files);
}

export const bitsPer = (bytes: number, parameters: number): number =>
  parameters > 0 ? (8 * bytes) / parameters : 0;

export const nameParts = (parts: readonly PartOutline[]): string =>
  [...new Set(parts.map(({ format }) => nameFormat(format)))].join(' + ');

export function summarizeWeight(weight: ModelWeight): TensorSummary {
  const { name, dimensions, shape, place } = weight;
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
    place,
    members: weight.members?.map(summarizeWeight),
  };
}
