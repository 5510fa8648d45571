/** Opens a checkpoint from its headers. Whatever is damaged becomes a problem beside what is not. */

import path from 'node:path';

import { badInput, Failure } from '../protocol/errors';
import { matrixShape } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import { plural, someOf } from '../protocol/wording';
import { transposeMatrix } from '../tensor/matrix';
import type { Checkpoint, Companions, DenseWeight, Json, Weight } from './checkpoint';
import { readContainer } from './containers';
import type { Container } from './containers/container';
import { type Entry, entryValues } from './containers/entry';
import { isJsonObject, parseJson } from './files';
import { readLayout } from './layouts';
import { locate } from './locate';
import { listFolder, measure, readSmallFile } from './sources';

const COMPANION =
  /^(tokenizer.*|.*\.(model|tiktoken|jinja|py)|(special_tokens_map|added_tokens|chat_template|tekken|(generation|(video_)?(pre)?processor)_config)\.json|vocab\.(json|txt)|merges\.txt|licen[cs]e.*|notice.*)$/i;

export async function openCheckpoint(given: string): Promise<Checkpoint> {
  const { files, ...location } = await locate(given);
  const problems: Problem[] = [];
  const tolerate = (error: unknown): undefined => {
    if (!(error instanceof Failure)) throw error;
    problems.push({ severity: 'error', message: error.message });
  };

  const containers: Container[] = [];
  for (const [file, expected] of files) {
    const container = await readShard(file, expected).catch(tolerate);
    if (container) containers.push(container);
  }
  if (containers.length === 0) throw badInput(problems[0]?.message ?? `${given} holds no tensors.`);
  const gguf = containers[0]?.values;
  const folder = gguf ? undefined : location.folder;
  const config = await readDocument(folder, 'config.json').catch(tolerate);
  const quantization = await findQuantization(folder, config).catch(tolerate);

  const entries = new Map<string, Entry>();
  for (const entry of containers.flatMap((container) => container.entries)) {
    const twin = entries.get(entry.name);
    const message = `${entry.name} is in both ${twin?.file} and ${entry.file}. Download the model again.`;
    if (twin) problems.push({ severity: 'error', message, tensor: entry.name });
    else entries.set(entry.name, entry);
  }
  dropTiedHead(entries);

  const {
    weights: found,
    problems: layoutProblems,
    ...layout
  } = await readLayout({ path: location.path, containers, entries, quantization });
  const claimed = new Set(found.flatMap((weight) => weight.entries));
  const dense = [...entries.values()].filter((entry) => !claimed.has(entry)).map(denseWeight);

  return {
    ...location,
    ...layout,
    folder,
    config,
    gguf,
    companions: await companionsIn(folder),
    files: containers.map(({ path, bytes }) => ({ path, bytes })),
    metadata: Object.fromEntries(containers.flatMap((container) => Object.entries(container.metadata))),
    weights: inNaturalOrder([...found, ...dense]),
    problems: [...problems, ...containers.flatMap((container) => container.problems), ...layoutProblems],
  };
}

async function readShard(file: string, expected: string[]): Promise<Container> {
  const size = await measure(file);
  if (typeof size !== 'number') {
    const holding =
      expected.length > 0 ? ` It holds ${plural(expected.length, 'tensor')}: ${someOf(expected)}.` : '';
    throw badInput(`${file} is missing.${holding} Download it into that folder.`);
  }
  const container = await readContainer(file, size);
  const present = new Set(container.entries.map((entry) => entry.name));
  const absent = expected.filter((name) => !present.has(name));
  if (absent.length > 0) {
    const message = `${file} lacks ${someOf(absent)}, which the index puts there. Download both files again.`;
    container.problems.push({ severity: 'error', message });
  }
  return container;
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

async function companionsIn(folder?: string): Promise<Companions> {
  const names = folder ? (await listFolder(folder)).filter((name) => COMPANION.test(name)) : [];
  return {
    names,
    read: async (name) =>
      folder && names.includes(name) ? readSmallFile(path.join(folder, name)) : undefined,
  };
}

/** A state dict lists a tied head, though it stores the numbers once. */
function dropTiedHead(entries: Map<string, Entry>): void {
  const head = entries.get('lm_head.weight');
  const isTwin = (other: Entry): boolean =>
    other !== head && other.file === head?.file && other.offset === head.offset && other.bytes === head.bytes;
  if (head && [...entries.values()].some(isTwin)) entries.delete(head.name);
}

function denseWeight(entry: Entry): DenseWeight {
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
