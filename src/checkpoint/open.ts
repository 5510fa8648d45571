/** Opens a checkpoint from its headers. Whatever is damaged becomes a problem beside what is not. */

import path from 'node:path';

import { badInput, Failure } from '../protocol/errors';
import { matrixShape } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import { plural, someOf } from '../protocol/wording';
import type { Checkpoint, DenseWeight, Json } from './checkpoint';
import { type Entry, entryValues } from './containers/entry';
import { type Container, readSafetensors } from './containers/safetensors/reader';
import { readJson, statIfPresent } from './files';
import { readLayout } from './layouts';
import { locate } from './locate';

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
  const config = location.folder ? await readConfig(location.folder).catch(tolerate) : undefined;

  const entries = new Map<string, Entry>();
  for (const entry of containers.flatMap((container) => container.entries)) {
    const twin = entries.get(entry.name);
    const message = `${entry.name} is in both ${twin?.file} and ${entry.file}. Download the model again.`;
    if (twin) problems.push({ severity: 'error', message, tensor: entry.name });
    else entries.set(entry.name, entry);
  }

  const {
    weights: packed,
    problems: layoutProblems,
    ...layout
  } = await readLayout({ path: location.path, containers, entries, config });
  const claimed = new Set(packed.flatMap((weight) => weight.entries));
  const dense = [...entries.values()].filter((entry) => !claimed.has(entry)).map(denseWeight);
  const { compare } = new Intl.Collator('en', { numeric: true });
  return {
    ...location,
    ...layout,
    config,
    files: containers.map(({ path, bytes }) => ({ path, bytes })),
    metadata: Object.fromEntries(containers.flatMap((container) => Object.entries(container.metadata))),
    weights: [...packed, ...dense].sort((a, b) => compare(a.name, b.name)),
    problems: [...problems, ...containers.flatMap((container) => container.problems), ...layoutProblems],
  };
}

async function readShard(file: string, expected: string[]): Promise<Container> {
  if (!(await statIfPresent(file))) {
    const holding =
      expected.length > 0 ? ` It holds ${plural(expected.length, 'tensor')}: ${someOf(expected)}.` : '';
    throw badInput(`${file} is missing.${holding} Download it into that folder.`);
  }
  const container = await readSafetensors(file);
  const present = new Set(container.entries.map((entry) => entry.name));
  const absent = expected.filter((name) => !present.has(name));
  if (absent.length > 0) {
    const message = `${file} lacks ${someOf(absent)}, which the index puts there. Download both files again.`;
    container.problems.push({ severity: 'error', message });
  }
  return container;
}

async function readConfig(folder: string): Promise<Json | undefined> {
  const file = path.join(folder, 'config.json');
  return (await statIfPresent(file)) && readJson(file);
}

function denseWeight(entry: Entry): DenseWeight {
  const { name, dtype, dimensions } = entry;
  return {
    kind: 'dense',
    name,
    dtype,
    dimensions,
    shape: matrixShape(dimensions),
    entries: [entry],
    values: entryValues(entry),
  };
}
