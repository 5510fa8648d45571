import path from 'node:path';

import { type Json, sumBytes } from '../checkpoint/checkpoint';
import { isJsonObject, statIfPresent } from '../checkpoint/files';
import { readRecord } from '../checkpoint/output/record';
import type { Inspection } from '../protocol/inspection';
import { bitsPer, countParameters, type Model, summarizeWeight } from './model';

const LONGEST_VALUE = 2000;

export async function inspect(model: Model): Promise<Inspection> {
  const tensors = model.weights.map(summarizeWeight);
  const parameters = countParameters(model.weights);
  const record = model.folder ? await readRecord(model.folder) : undefined;
  const original = record && path.resolve(model.path, record.source);
  return {
    name: model.name,
    path: model.path,
    architecture: model.architecture,
    layout: model.layout,
    parameters,
    bytes: sumBytes(model.files),
    bitsPerWeight: bitsPer(sumBytes(tensors), parameters),
    original: original && (await statIfPresent(original).catch(() => undefined)) && original,
    tensors,
    metadata: flatten({ recipe: record?.recipe, config: model.config, header: model.metadata }),
    problems: model.problems,
  };
}

function flatten(object: Json, prefix = ''): Inspection['metadata'] {
  return Object.entries(object).flatMap(([key, value]) => {
    if (value === undefined) return [];
    if (isJsonObject(value)) return flatten(value, `${prefix}${key}.`);
    const text = typeof value === 'string' ? value : JSON.stringify(value);
    return [
      { key: prefix + key, value: text.length > LONGEST_VALUE ? `${text.slice(0, LONGEST_VALUE)}…` : text },
    ];
  });
}
