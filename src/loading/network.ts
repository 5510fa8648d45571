/** From a checkpoint to something that runs. */

import { openValues, openWeight, refuseUndecodable } from '../checkpoint/checkpoint';
import { refuseIfInMissingShard } from '../checkpoint/inventory';
import { activationHooks, type OnlineOps, onlineOpsOf } from '../methods/activations';
import { allModules, type Architecture } from '../model/architecture';
import { biasShapeOf } from '../model/modules';
import type { Network } from '../model/stream';
import { Failure } from '../protocol/errors';
import { sameShape, type Shape } from '../protocol/geometry';
import { formatShape } from '../protocol/wording';
import { readAll, readRows } from '../tensor/matrix';
import type { Tensor } from '../tensor/tensor';
import { architectureOf, findWeight, type Model, type ModelWeight } from './model';

export interface Runnable extends Network {
  model: Model;
  /** By the architecture's names, which a file may spell in another way. */
  parameters: Map<string, ModelWeight>;
  /** What the checkpoint does to the input of each weight that has been loaded. */
  onlineOps: Map<string, OnlineOps>;
}

/** A config calls for a tensor that the checkpoint lacks, or has in another shape. */
export class Mismatch extends Failure {
  constructor(
    message: string,
    readonly tensor?: string,
  ) {
    super('input', message);
  }
}

/** Planning asks many times over. */
const matched = new WeakMap<Model, Pick<Runnable, 'architecture' | 'parameters'>>();

function match(model: Model, architecture: Architecture): Pick<Runnable, 'architecture' | 'parameters'> {
  const parameters = new Map<string, ModelWeight>();
  const find = (name: string, shape: Shape, isOptional: boolean): void => {
    const weight = findWeight(model, name);
    if (!weight) refuseIfInMissingShard(model, name);
    if (weight ? !sameShape(weight.shape, shape) : !isOptional) {
      const found = weight ? formatShape(weight.dimensions) : 'missing';
      throw new Mismatch(
        `${model.path}: ${name} is ${found}, where ${model.gguf ? 'its metadata' : 'config.json'} calls for ${formatShape([shape.rows, shape.columns])}. Use the config that was saved with these weights.`,
        weight?.name,
      );
    }
    if (weight) parameters.set(name, weight);
  };
  for (const module of allModules(architecture)) {
    find(module.weight, module.shape, false);
    if (module.bias) find(module.bias, biasShapeOf(module), true);
  }
  refuseUndecodable([...parameters.values()]);
  return { architecture, parameters };
}

/** A checkpoint with no config may run under a `borrowed` architecture. */
export function runnable(model: Model, borrowed?: Architecture): Runnable {
  const found = borrowed
    ? match(model, borrowed)
    : (matched.get(model) ?? match(model, architectureOf(model)));
  if (!borrowed) matched.set(model, found);
  const { architecture, parameters } = found;
  const onlineOps = new Map<string, OnlineOps>();
  const load = async (name: string, rows?: Uint32Array): Promise<Tensor> => {
    const weight = parameters.get(name);
    if (!weight) throw new Error(`${name} is not a parameter.`);
    using opened = await (
      weight.kind === 'packed' &&
        (weight.input ?? weight.cache ?? weight.hasCacheScales ?? weight.fitted ?? weight.rotations?.length)
        ? openWeight
        : openValues
    )(weight);
    if (opened.quantized) onlineOps.set(name, onlineOpsOf(opened.quantized));
    return await (rows ? readRows(opened.values, rows) : readAll(opened.values));
  };
  return {
    name: model.path,
    model,
    architecture,
    parameters,
    onlineOps,
    has: (name) => parameters.has(name),
    load,
    hooks: activationHooks((name) => onlineOps.get(name), model.kv),
  };
}
