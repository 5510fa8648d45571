/** A GGUF as the Hugging Face model that it stands for: its config, its tokenizer, and each tensor as transformers holds it. */

import type { Checkpoint } from '../checkpoint/checkpoint';
import { ggufWeight, layerOfStack } from '../checkpoint/layouts/ggml/reader';
import { readArchitecture } from '../model/families';
import { Config } from '../model/config';
import { configOfGguf, type GgufFacts, ROPE_TENSORS } from '../model/gguf/config';
import { type GgufModule, ggufModules } from '../model/gguf/names';
import { Failure } from '../protocol/errors';
import { mapMatrix } from '../tensor/matrix';
import { readEntry } from '../checkpoint/containers/entry';
import { companionsOfGguf } from './gguf-companions';
import type { ModelWeight } from './model';

const MOST_ROPE_BYTES = 2 ** 16;

export async function importGguf(checkpoint: Checkpoint): Promise<Checkpoint> {
  const { gguf, weights, path } = checkpoint;
  const value = (key: string): unknown => gguf?.get(key)?.decode();
  const config = configOfGguf({
    value,
    dimensions: (name) => weights.find((weight) => weight.name === name)?.dimensions,
    ropeFactors: await readRopeFactors(checkpoint),
  });
  if (!config) return checkpoint;

  const byGgufName = new Map<string, [string, GgufModule][]>();
  try {
    for (const [module, own] of ggufModules(
      readArchitecture(new Config(path, config)),
      String(value('general.architecture')),
    )) {
      byGgufName.set(own.name, [...(byGgufName.get(own.name) ?? []), [module, own]]);
    }
  } catch (error) {
    // It still opens. Running it will give the reason.
    if (!(error instanceof Failure)) throw error;
  }
  return {
    ...checkpoint,
    config,
    companions: companionsOfGguf(checkpoint),
    weights: weights.map((weight) =>
      adopt(weight, byGgufName.get(weight.name.replace(/\.(weight|bias)$/, ''))),
    ),
  };
}

async function readRopeFactors({ weights }: Checkpoint): Promise<GgufFacts['ropeFactors']> {
  const factors: GgufFacts['ropeFactors'] = {};
  for (const name of ROPE_TENSORS) {
    const [entry] = weights.find((weight) => weight.name === name)?.entries ?? [];
    const bytes =
      entry?.dtype === 'F32' && entry.bytes < MOST_ROPE_BYTES
        ? await readEntry(entry).catch(() => undefined)
        : undefined;
    if (bytes) factors[name] = [...new Float32Array(bytes.buffer)];
  }
  return factors;
}

function adopt(weight: ModelWeight, modules: [string, GgufModule][] = []): ModelWeight {
  const [
    [module = '', { expert = undefined, headDim = undefined, shift = 0 } = {}] = [],
    [entry],
    { dimensions },
  ] = [modules[0], weight.entries, weight];
  const suffix = weight.name.slice(weight.name.lastIndexOf('.'));
  if (!module || !entry || entry.bytes === 0) return weight;
  if (expert !== undefined) {
    return dimensions.length === 3 && dimensions[0] === modules.length
      ? {
          ...weight,
          members: modules.map(([name], index) => ggufWeight(layerOfStack(entry, index, name + suffix))),
        }
      : weight;
  }
  const hasWholeHeads =
    headDim &&
    headDim % 2 === 0 &&
    (dimensions[0] ?? 0) % headDim === 0 &&
    (dimensions.length === 2 || weight.kind === 'dense');
  const own = ggufWeight(entry, hasWholeHeads ? headDim : undefined);
  return {
    ...(shift && own.kind === 'dense'
      ? { ...own, values: mapMatrix(own.values, (gains) => gains.subtract(shift)) }
      : own),
    alias: module + suffix,
  };
}
