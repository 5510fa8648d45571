/** The files of the GGUF that is being edited. No tensor is opened, so any type and any architecture will do. */

import path from 'node:path';

import { type GgufHeader, readGgufHeader } from '../../checkpoint/containers/gguf/header';
import { locate } from '../../checkpoint/locate';
import { measure } from '../../checkpoint/sources';
import { badInput } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { plural, someOf } from '../../protocol/wording';

export interface Shard {
  path: string;
  bytes: number;
  header: GgufHeader;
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
    files.push({ path: file, bytes, header: await readGgufHeader(file, bytes) });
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

function splitProblems({ path: file, header }: Shard, found: number): Problem[] {
  // A file that llama-gguf-split has merged keeps the key, with a count of 0.
  const count = Number(header.values.get('split.count')?.decode()) || 1;
  if (count === found) return [];
  const message = `${file} says that its model has ${plural(count, 'file')}, and the names in ${path.dirname(file)} give ${found}. The files of a split GGUF are named NAME-00001-of-0000N.gguf and so on; rename them.`;
  return [{ severity: 'error', message }];
}

function shardProblems({ path: file, bytes, header }: Shard): Problem[] {
  const problems: Problem[] = [];
  const missing = header.dataStart + header.leastDataBytes - bytes;
  if (header.leastDataBytes > 0 && missing > 0)
    problems.push({
      severity: 'error',
      message: `${file} is cut short by at least ${plural(missing, 'byte')}. Download it again.`,
    });
  if (header.repeatedKeys.length > 0)
    problems.push({
      severity: 'warning',
      message: `${file} gives ${someOf(header.repeatedKeys)} more than once, which llama.cpp refuses. A copy keeps the last value only.`,
    });
  return problems;
}
