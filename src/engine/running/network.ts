/** From a checkpoint to something that runs. */

import path from 'node:path';

import { openWeight } from '../../checkpoint/checkpoint';
import type { Architecture } from '../../model/architecture';
import { readArchitecture } from '../../model/architectures';
import { Config } from '../../model/config';
import { allModules, biasOf, weightOf } from '../../model/stages';
import type { Network } from '../../model/stream';
import { badInput } from '../../protocol/errors';
import { sameShape, type Shape } from '../../protocol/geometry';
import { formatShape } from '../../protocol/wording';
import { readAll } from '../../tensor/matrix';
import type { Tensor } from '../../tensor/tensor';
import type { Model, ModelWeight } from '../model';

export interface Runnable extends Network {
  model: Model;
  /** By the architecture's names, which a file may spell in another way. */
  parameters: Map<string, ModelWeight>;
}

/** Checkpoints saved from a bare decoder lack a prefix, and multimodal ones have swapped theirs. */
const spellings = (name: string): string[] => [
  name,
  name.replace(/^(transformer|model)\./, ''),
  name.replace(/^language_model\.model\./, 'model.language_model.').replace(/^language_model\./, ''),
];

export function architectureOf({ config, path: folder }: Model): Architecture {
  if (config) return readArchitecture(new Config(path.join(folder, 'config.json'), config));
  throw badInput(`${folder} has no config.json beside it, so it cannot be run. It still opens and rounds.`);
}

export function runnable(model: Model, architecture = architectureOf(model)): Runnable {
  const parameters = new Map<string, ModelWeight>();
  const find = (name: string, shape: Shape, isOptional: boolean): void => {
    const [weight] = spellings(name).flatMap((spelling) => model.byName.get(spelling) ?? []);
    if (weight ? !sameShape(weight.shape, shape) : !isOptional) {
      const found = weight ? formatShape(weight.dimensions) : 'missing';
      throw badInput(
        `${model.path}: ${name} is ${found}, where config.json calls for ${formatShape([shape.rows, shape.columns])}. Download both again.`,
      );
    }
    if (weight) parameters.set(name, weight);
  };
  for (const { name, kind, shape } of allModules(architecture)) {
    find(weightOf(name), shape, false);
    find(biasOf(name), { rows: 1, columns: kind === 'norm' ? shape.columns : shape.rows }, true);
  }

  const load = async (name: string): Promise<Tensor> => {
    const weight = parameters.get(name);
    if (!weight) throw new Error(`${name} is not a parameter.`);
    using opened = await openWeight(weight);
    return await readAll(opened.values);
  };
  return { name: model.path, model, architecture, parameters, has: (name) => parameters.has(name), load };
}
