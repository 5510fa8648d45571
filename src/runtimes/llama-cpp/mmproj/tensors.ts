/** Matches a checkpoint's tensors with the modules that a projector declares. */

import { group } from 'd3-array';

import { refuseUndecodable } from '../../../checkpoint/checkpoint';
import type { ModelWeight } from '../../../loading/model';
import { badInput } from '../../../protocol/errors';
import { area, product } from '../../../protocol/geometry';
import { formatShape, someOf } from '../../../protocol/wording';
import { type Layout, type Modules, type Target, targetsOf } from './projector';

export type FloatType = 'F32' | 'F16' | 'BF16';

export interface MmprojTensor extends Layout, Pick<Target, 'values'> {
  name: string;
  type: FloatType;
  weight: ModelWeight;
}

export interface Parameter {
  weight: ModelWeight;
  module: string;
  suffix: string;
}

/** A bare parameter counts as the weight of a module of its name. */
export function parameterOf(weight: ModelWeight, name: string): Parameter {
  const suffix = /\.(weight|bias|(in|out)put_(min|max))$/.exec(name)?.[0];
  return suffix
    ? { weight, module: name.slice(0, -suffix.length), suffix }
    : { weight, module: name, suffix: '.weight' };
}

/** clip.cpp runs a layer without a tensor that it does not find, so none may be missing or left over. */
export function matchTensors(
  path: string,
  parameters: Parameter[],
  modules: Modules,
  fileType: FloatType,
): MmprojTensor[] {
  const unknown = parameters.filter(({ module }) => !Object.hasOwn(modules, module));
  if (unknown.length > 0)
    throw badInput(
      `${path} has tensors that its config does not call for, or that llama.cpp has no place for: ${someOf(unknown.map(({ weight }) => weight.name))}.`,
    );
  refuseUndecodable(parameters.map(({ weight }) => weight));

  const byModule = group(parameters, ({ module }) => module);
  return Object.entries(modules).flatMap(([module, entry]) =>
    targetsOf(entry).flatMap((target) => {
      const own = byModule.get(module) ?? [];
      const weights = own.filter(({ suffix }) => suffix === '.weight');
      if (weights.length !== 1 && !target.isOptional)
        throw badInput(
          `${path} has ${weights.length > 1 ? 'several weights' : 'no weight'} for ${module}, where its config calls for one.`,
        );
      return (target.suffix === undefined ? own : weights).map((parameter) =>
        tensorOf(path, parameter, target, fileType),
      );
    }),
  );
}

function tensorOf(
  path: string,
  { weight, suffix }: Parameter,
  target: Target,
  fileType: FloatType,
): MmprojTensor {
  // A GGUF has no scalars.
  const dimensions = weight.dimensions.length > 0 ? weight.dimensions : [1];
  const layout = (dimensions.length > 1 ? target.layout : target.vectorLayout)?.(dimensions) ?? {
    dimensions,
  };
  if (!fits(weight, layout))
    throw badInput(`${path}: ${weight.name} is ${formatShape(dimensions)}, which does not fit its config.`);
  return {
    ...layout,
    name: target.name + (target.suffix ?? suffix),
    type: layout.dimensions.length > 1 ? matrixType(target, fileType) : 'F32',
    values: target.values,
    weight,
  };
}

function fits({ shape }: ModelWeight, { dimensions, rows, reordering }: Layout): boolean {
  const read = rows ? (rows.end - rows.start) * shape.columns : area(shape);
  if (!reordering) return read > 0 && read === product(dimensions);
  const runs = read / reordering.takes;
  const takesWholeRows = reordering.takes % shape.columns === 0;
  return takesWholeRows && Number.isInteger(runs) && runs * reordering.gives === product(dimensions);
}

function matrixType({ dtype }: Target, fileType: FloatType): FloatType {
  if (dtype === 'notBF16') return fileType === 'BF16' ? 'F32' : fileType;
  return dtype ?? fileType;
}
