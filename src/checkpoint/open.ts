/** Opens a checkpoint from its headers. Whatever is damaged becomes a problem beside what is not. */

import path from 'node:path';

import { badInput, Failure } from '../protocol/errors';
import { matrixShape } from '../protocol/geometry';
import { transposeMatrix } from '../tensor/matrix';
import type { Checkpoint, DenseWeight, Json, MissingShard, Weight } from './checkpoint';
import { companionsIn } from './companions';
import { readContainer } from './containers';
import type { Container } from './containers/container';
import { type Entry, entryValues } from './containers/entry';
import { isJsonObject, parseJson } from './files';
import { mergeShards, missingShardProblem } from './inventory';
import { readLayout } from './layouts';
import { locate } from './locate';
import { measure, readSmallFile } from './sources';

export async function openCheckpoint(given: string): Promise<Checkpoint> {
  const { files, problems, ...location } = await locate(given);
  const tolerate = (error: unknown): undefined => {
    if (!(error instanceof Failure)) throw error;
    problems.push({ severity: 'error', message: error.message });
  };

  const containers: Container[] = [];
  const missing: MissingShard[] = [];
  const readShard = async (file: string, tensors: string[]): Promise<void> => {
    const size = await measure(file);
    if (typeof size === 'number') containers.push(await readContainer(file, size));
    else missing.push({ file, tensors });
  };
  for (const [file, tensors] of files) await readShard(file, tensors).catch(tolerate);
  if (containers.length === 0) {
    const causes = [...problems, ...missing.map((shard) => missingShardProblem(shard))];
    throw badInput(
      (causes.find(({ severity }) => severity === 'error') ?? causes[0])?.message ??
        `${given} holds no tensors.`,
    );
  }
  const gguf = containers[0]?.values;
  const folder = gguf ? undefined : location.folder;
  const config = await readDocument(folder, 'config.json').catch(tolerate);
  const quantization = await findQuantization(folder, config).catch(tolerate);

  const { entries, problems: shardProblems } = mergeShards(containers, files, config);
  problems.push(...missing.map((shard) => missingShardProblem(shard, config)), ...shardProblems);
  dropTiedHead(entries);

  const {
    weights: found,
    problems: layoutProblems,
    ...layout
  } = await readLayout({ path: location.path, containers, entries, quantization });
  const claimed = new Set(found.flatMap((weight) => weight.entries.map(({ name }) => name)));
  const dense = [...entries.values()].filter(({ name }) => !claimed.has(name)).map(denseWeight);

  return {
    ...location,
    ...layout,
    folder,
    config,
    gguf,
    companions: await companionsIn(folder, [...files.keys()]),
    files: containers.map(({ path, bytes }) => ({ path, bytes })),
    missing,
    metadata: Object.fromEntries(containers.flatMap((container) => Object.entries(container.metadata))),
    weights: inNaturalOrder([...found, ...dense]),
    problems: [...problems, ...containers.flatMap((container) => container.problems), ...layoutProblems],
  };
}

async function readDocument(folder: string | undefined, name: string): Promise<Json | undefined> {
  const bytes = folder ? await readSmallFile(path.join(folder, name)) : undefined;
  return bytes && parseJson(bytes, path.join(folder ?? '', name));
}

/** Tools have put their settings in many places. */
async function findQuantization(folder: string | undefined, config: Json = {}): Promise<Json | undefined> {
  const {
    quantization_config: usual,
    compression_config: old,
    quantization: mlx,
    text_config: text,
  } = config;
  const declared = [mlx, usual, old, isJsonObject(text) && text.quantization_config].find(isJsonObject);
  if (declared) return declared;
  const gptq = await readDocument(folder, 'quantize_config.json');
  if (gptq) return { quant_method: 'gptq', ...gptq };
  const { quantization: modelopt } = (await readDocument(folder, 'hf_quant_config.json')) ?? {};
  return isJsonObject(modelopt) ? { quant_method: 'modelopt', ...modelopt } : undefined;
}

/** A state dict lists a tied head, though it stores the numbers once. */
function dropTiedHead(entries: Map<string, Entry>): void {
  const head = entries.get('lm_head.weight');
  const isTwin = (other: Entry): boolean =>
    other !== head && other.file === head?.file && other.offset === head.offset && other.bytes === head.bytes;
  if (head && [...entries.values()].some(isTwin)) entries.delete(head.name);
}

export function denseWeight(entry: Entry): DenseWeight {
  const { name, dtype, isTransposed } = entry;
  const dimensions = isTransposed ? entry.dimensions.toReversed() : entry.dimensions;
  const values = isTransposed ? transposeMatrix(entryValues(entry)) : entryValues(entry);
  return {
    kind: 'dense',
    name,
    dtype,
    dimensions,
    shape: matrixShape(dimensions),
    entries: [entry],
    values,
    isVerbatim: !isTransposed,
  };
}

/** Layer 2 before layer 10. Setting up a collator would take as long as reading all the headers. */
function inNaturalOrder(weights: Weight[]): Weight[] {
  const keyed = weights.map((weight) => ({
    weight,
    key: weight.name.replace(/\d+/g, (digits) => digits.padStart(9, '0')),
  }));
  return keyed.sort((a, b) => Number(a.key > b.key) - Number(a.key < b.key)).map(({ weight }) => weight);
}
