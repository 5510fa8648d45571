/** What a job would do, and all that stands in its way, before it starts. */

import os from 'node:os';
import path from 'node:path';

import { sumBytes } from '../checkpoint/checkpoint';
import { checkDestination } from '../checkpoint/output/destination';
import type { Format } from '../formats/format';
import { nameFormat, parseFormat } from '../formats/names';
import type { Method } from '../methods/pipeline';
import { methodNamed } from '../methods/presets';
import type { EngineSettings } from '../protocol/engine';
import { area, inBlocks } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import type { Plan, PlannedTensor, QuantizeRequest } from '../protocol/jobs';
import { formatBytes } from '../protocol/wording';
import { assign, type Assigned, type Assignment } from './assignment';
import { bitsPer, type Model, nameParts, openWholeModel, summarizeWeight } from './model';

/** Node, the addon and buffers that await collection. */
export const BASE_MEMORY = 180e6;

export interface Prepared {
  plan: Plan;
  model: Model;
  format: Format;
  method: Method;
  assignment: Assignment;
}

export async function prepare(request: QuantizeRequest, settings: EngineSettings): Promise<Prepared> {
  const [format, method] = [parseFormat(request.format), methodNamed(request.method)];
  const model = await openWholeModel(request.path);
  const assignment = assign(model, format, request.skipUnfit);
  const [out, bytes] = [path.resolve(request.out), sumBytes(assignment.shards)];
  const { replaces, obstacle } = await checkDestination({ ...request, out }, model, bytes);
  const memoryBytes = estimateMemory(assignment, format);

  const problems = [
    ...model.problems,
    ...assignment.problems,
    ...memoryProblems(model, memoryBytes, settings),
  ];
  if (obstacle) problems.push({ severity: 'error', message: obstacle });
  if (model.weights.some(({ kind }) => kind === 'packed')) {
    const message = `${model.path} is quantized already, so the errors of both roundings add up. Start from the original if you have it.`;
    problems.push({ severity: 'warning', message });
  }
  const plan: Plan = {
    out,
    format: nameFormat(format),
    method: method.name,
    layout: assignment.layout.name,
    runtimes: assignment.layout.runtimes,
    bitsPerWeight: assignment.bitsPerWeight,
    bytes,
    sourceBytes: sumBytes(model.files),
    memoryBytes,
    replaces,
    tensors: assignment.items.map(summarizeItem),
    problems,
  };
  return { plan, model, format, method, assignment };
}

export function summarizeItem({ weight, entries, outline, kept }: Assigned): PlannedTensor {
  const bytes = sumBytes(entries);
  const format = outline ? nameParts(outline.parts) : (entries[0]?.dtype.toLowerCase() ?? '');
  return {
    ...summarizeWeight(weight),
    format,
    quantized: !!outline,
    bytes,
    bitsPerWeight: bitsPer(bytes, area(weight.shape)),
    kept,
  };
}

/** One weight at a time: as read, as F32, as 16-bit codes and as written, and a few F32 per block. */
export function estimateMemory({ quantized }: Assignment, { block }: Format): number {
  const needs = quantized.map(({ weight: { shape, entries: read }, entries: written }) => {
    return sumBytes(read) + 6 * area(shape) + 16 * area(inBlocks(shape, block)) + sumBytes(written);
  });
  return BASE_MEMORY + needs.reduce((most, need) => Math.max(most, need), 0);
}

export function memoryProblems(
  model: Pick<Model, 'path'>,
  needed: number,
  { memoryBytes }: EngineSettings,
): Problem[] {
  const budget = memoryBytes ?? os.totalmem();
  if (needed <= budget) return [];
  const wayOut = memoryBytes ? 'Raise the memory budget.' : 'Use a machine with more.';
  const message = `${model.path} needs about ${formatBytes(needed)} of memory, and the limit is ${formatBytes(budget)}. ${wayOut}`;
  return [{ severity: 'error', message }];
}
