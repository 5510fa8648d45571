/** The files of the GGUF that is being edited. No tensor is opened, so any type and any architecture will do. */

import path from 'node:path';

import { readContainer } from '../../checkpoint/containers';
import type { GgufFrame } from '../../checkpoint/containers/gguf/header';
import { LIMITS } from '../../checkpoint/limits';
import { locate } from '../../checkpoint/locate';
import { measure } from '../../checkpoint/sources';
import { badInput } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { plural } from '../../protocol/wording';
import type { Values } from './vocabulary';

export interface Shard {
  path: string;
  bytes: number;
  values: Values;
  frame: GgufFrame;
  problems: Problem[];
}

export interface Source {
  name: string;
  path: string;
  /** The first holds the metadata. */
  files: [Shard, ...Shard[]];
  problems: Problem[];
}

export async function openSource(given: string): Promise<Source> {
  const location = await locate(given);
  const files: Shard[] = [];
  for (const file of location.files.keys()) {
    const bytes = await measure(file);
    if (typeof bytes !== 'number') throw badInput(`${file} is missing. Download it into that folder.`);
    const { values, frame, problems } = await readContainer(file, bytes);
    if (!values || !frame)
      throw badInput(`${file} is not a GGUF file. Choose a .gguf file, or make one with quantize.`);
    files.push({ path: file, bytes, values, frame, problems });
  }
  const [first, ...others] = files;
  if (!first) throw new Error(`${given} was located without files.`);
  return {
    name: location.name,
    path: location.path,
    files: [first, ...others],
    problems: [...splitProblems(first, files.length), ...files.flatMap(shardProblems)],
  };
}

function splitProblems({ path: file, values }: Shard, found: number): Problem[] {
  // A file that llama-gguf-split has merged keeps the key, with a count of 0.
  const count = Number(values.get('split.count')?.decode()) || 1;
  if (count === found) return [];
  const message = `${file} says that its model has ${plural(count, 'file')}, and the names in ${path.dirname(file)} give ${found}. The files of a split GGUF are named NAME-00001-of-0000N.gguf and so on; rename them.`;
  return [{ severity: 'error', message }];
}

function shardProblems({ path: file, values, frame, problems: found }: Shard): Problem[] {
  const problems = [...found];
  // The header is padded to it in memory.
  if (frame.alignment > LIMITS.headerBytes)
    problems.push({
      severity: 'error',
      message: `${file} has an alignment of ${frame.alignment} bytes, which no writer uses. Convert the model again.`,
    });
  if (frame.keyCount > values.size)
    problems.push({
      severity: 'warning',
      message: `${file} gives a key more than once, which llama.cpp refuses. A copy keeps the last value only.`,
    });
  return problems;
}
