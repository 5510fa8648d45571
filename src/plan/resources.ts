/** The memory that rounding takes, and whether a need fits the budget. */

import { sumBytes } from '../checkpoint/checkpoint';
import type { Scheme } from '../methods/recipes/scheme';
import type { EngineSettings } from '../protocol/engine';
import { area, inBlocks } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import { formatBytes } from '../protocol/wording';
import type { TensorPlan, Writer } from '../runtimes/writer';
import { BAND_ELEMENTS } from '../tensor/matrix';
import { memoryBudget } from './machine';

/** Node twice, for the command line and the engine; the addon; and buffers that await collection. */
export const BASE_MEMORY = 180e6;
/** With a tokenizer, and what the addon keeps of freed tensors for the next of their size. */
export const RUNNING_MEMORY = BASE_MEMORY + 320e6;

/** A tokenizer on its way into a header, and bytes that wait to be written. */
const WRITING_MEMORY = 60e6;
/** What describes a tensor in the model, the plan and the record. A model with experts has 30,000. */
const TENSOR_MEMORY = 8e3;

/** One weight at a time: as read, as F32, as 16-bit codes and as written, and a few F32 per block. A search holds more. */
export function roundingMemory(items: readonly TensorPlan[], inBands = false): number {
  const needs = items.map(({ weight, outline }) => {
    const { shape, entries } = weight;
    const { block, record } = outline?.parts[0]?.format ?? {};
    if (block && inBands && weight.values) return 40 * Math.min(area(shape), BAND_ELEMENTS);
    return block
      ? sumBytes(entries) + (record ? 18 : 7) * area(shape) + 16 * area(inBlocks(shape, block))
      : 0;
  });
  return (
    BASE_MEMORY +
    WRITING_MEMORY +
    TENSOR_MEMORY * items.length +
    needs.reduce((most, need) => Math.max(most, need), 0)
  );
}

export function memoryProblems(
  subject: { path: string },
  needed: number,
  settings: EngineSettings,
): Problem[] {
  const budget = memoryBudget(settings);
  if (needed <= budget) return [];
  const enough = `${Math.ceil(needed / 1e8) / 10}GB`;
  const cause = settings.memoryBytes
    ? `the limit is ${formatBytes(budget)}. Raise the memory budget to ${enough}`
    : `only ${formatBytes(budget)} is free for it. Close other programs, or set the memory budget to ${enough} to try anyway`;
  const message = `${subject.path} needs about ${formatBytes(needed)} of memory, and ${cause} (--memory, or the setting quantlens.memory).`;
  return [{ severity: 'error', message }];
}

/** Whether a weight can be rounded and written a band of rows at a time, which takes little memory and stays in the cache. */
export const goesInBands = ({ writer, scheme }: { writer: Writer; scheme: Scheme }): boolean =>
  !!writer.takesBands && !!scheme.method.scales.isLocal;
