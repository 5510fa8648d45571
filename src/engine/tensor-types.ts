/** The job that lists types for llama-quantize's `--tensor-type-file`: a GGUF's own, or those that a recipe gives. */

import path from 'node:path';

import type { Checkpoint } from '../checkpoint/checkpoint';
import { isRemote } from '../checkpoint/hub/address';
import { openCheckpoint } from '../checkpoint/open';
import { checkFileDestination } from '../checkpoint/output/destination';
import { writeWholeFile } from '../checkpoint/output/file';
import { entriesFor } from '../formats/type-list';
import { storedTypes } from '../loading/gguf-types';
import { refuseOnErrors } from '../loading/model';
import { openWholeModel } from '../loading/open';
import { smallestAllocation } from '../plan/budget';
import { memoryOf, openJobs } from '../plan/job';
import { allocatorOf, finishPlan } from '../plan/model-plan';
import { DeviceClaim } from '../plan/video-memory';
import type { EngineSettings } from '../protocol/engine';
import { badInput } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import type { TensorTypesRequest, TensorTypesResult } from '../protocol/llama-quantize';
import { itemAt } from '../protocol/lists';
import { splitAdapter } from '../protocol/merged';
import type { RecipeRequest } from '../protocol/recipe';
import { ggufTypeOf } from '../runtimes/llama-cpp/types';
import { type JobCall, Meter } from './progress';
import { score } from './quantize/scores';

interface Types {
  types: Map<string, string>;
  problems: Problem[];
}

export async function tensorTypes(
  { path: given, out: asked, force, ...recipe }: TensorTypesRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<TensorTypesResult> {
  const checkpoint = await openCheckpoint(splitAdapter(given).base);
  const out = asked && path.resolve(asked);
  const { obstacle } = out ? await checkFileDestination({ out, force }, onDisk(checkpoint), 0) : {};
  if (obstacle) throw badInput(obstacle);

  const hasRecipe = Object.values(recipe).some((value) => value !== undefined);
  const { types, problems } =
    checkpoint.gguf && !hasRecipe
      ? { types: storedTypes(checkpoint), problems: [] }
      : await plannedTypes(given, recipe, settings, call);
  if ([...types.values()].includes('nvfp4'))
    problems.push({
      severity: 'warning',
      message:
        'llama-quantize writes no global scales for NVFP4, so its file will be worse. Write that one with quantlens quantize.',
    });
  const entries = entriesFor(types);
  if (out) await writeWholeFile({ out, force }, `${entries.join('\n')}\n`);
  return { out, entries, problems };
}

const onDisk = ({ files }: Checkpoint): Pick<Checkpoint, 'files'> => ({
  files: files.filter((file) => !isRemote(file.path)),
});

/** It runs the model only as far as an allocator needs. */
async function plannedTypes(
  given: string,
  recipe: RecipeRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<Types> {
  const model = await openWholeModel(given);
  // Nothing is written there. The name says which kind of result is planned.
  const job = itemAt(await openJobs(model, [{ ...recipe, path: given, out: 'unwritten.gguf' }], settings), 0);
  const allocator = allocatorOf(job);
  const smallest = allocator && (await smallestAllocation(job.model, job.scheme, allocator, job));
  refuseOnErrors([...job.lasting, ...job.ofFormats, ...job.output.problems, ...(smallest?.problems ?? [])]);
  if (allocator && job.text) DeviceClaim.need(memoryOf(job));
  const scores = allocator && (await score(job, allocator, new Meter(job.work.scoring, call)));
  const { items, problems } = await finishPlan(job, scores);
  refuseOnErrors(problems);

  const types = new Map<string, string>();
  for (const item of items) {
    if (!item.gguf?.name.endsWith('.weight') || item.weight.dimensions.length !== 2) continue;
    for (const { name } of item.gguf.pieces ?? [item.gguf]) types.set(name, ggufTypeOf(item).toLowerCase());
  }
  return { types, problems: [...(job.text?.problems ?? []), ...problems] };
}
