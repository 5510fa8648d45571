/** Finishes one result: rounds what calibration has left, and makes its record. */

import path from 'node:path';

import { addErrors, NO_ERROR, relativeError, type WeightError } from '../../analysis/error';
import { type JobRecord, RECORD_VERSION } from '../../checkpoint/output/record';
import { Journal } from '../../methods/journal';
import { noteProblems } from '../../plan/declines';
import type { JobPlan } from '../../plan/job';
import { goesInBands } from '../../plan/resources';
import { ROUNDING_COST } from '../../plan/work';
import type { EngineSettings } from '../../protocol/engine';
import { area } from '../../protocol/geometry';
import type { PlannedTensor, QuantizeResult } from '../../protocol/jobs';
import { modelKeys } from '../../protocol/merged';
import { RECIPE_VERSION } from '../../protocol/recipe';
import type { Sink } from '../../runtimes/writer';
import type { Meter } from '../progress';
import type { Calibrated } from './calibration';
import { type PassFigures, Rounder } from './rounding';
import { writeBands, writeItem } from './writing';

export async function finishResult(
  sink: Sink,
  job: JobPlan,
  settings: EngineSettings,
  meter: Meter,
  { calibrated, importance, fisher }: Omit<PassFigures, 'journal'> & { calibrated?: Calibrated },
): Promise<{ result: QuantizeResult; record: JobRecord }> {
  const { plan, scheme, items } = job;
  const problems = [...plan.problems];
  const journal = new Journal();
  const rounder = new Rounder(items, scheme.method, { importance, fisher, journal });
  const errors = new Map(calibrated?.errors);
  for (const item of items.filter((own) => !errors.has(own))) {
    meter.advance(ROUNDING_COST * area(item.weight.shape), item.name);
    const inBands = item.outline && !item.isCopied && goesInBands(job);
    errors.set(
      item,
      await (inBands
        ? writeBands(item, rounder, sink, meter.signal)
        : writeItem(item, rounder, sink, problems, meter.signal)),
    );
  }
  const notes = items.map((item) => calibrated?.notes.get(item) ?? []);
  const tensors = plan.tensors.map((tensor, index) =>
    withOutcome(tensor, items[index] && errors.get(items[index]), notes[index]),
  );
  const error = [...errors.values()].filter((own) => !!own).reduce(addErrors, NO_ERROR);
  problems.push(...noteProblems(items, (item) => calibrated?.notes.get(item)));
  return {
    result: { ...plan, tensors, problems, relativeError: relativeError(error) },
    record: recordOf(job, settings, tensors, calibrated ?? { pictures: journal.pictures }),
  };
}

function withOutcome(
  tensor: PlannedTensor,
  error: WeightError | undefined,
  more: string[] = [],
): PlannedTensor {
  const notes = [...(tensor.notes ?? []), ...more];
  return {
    ...tensor,
    relativeError: error && relativeError(error),
    notes: notes.length > 0 ? notes : undefined,
  };
}

function recordOf(
  { plan, model, scheme, items }: JobPlan,
  { seed }: EngineSettings,
  tensors: PlannedTensor[],
  { pictures, turned }: Partial<Calibrated>,
): JobRecord {
  const home = plan.layout === 'gguf' ? path.dirname(plan.out) : plan.out;
  const relative = (file: string): string => path.relative(home, file).replaceAll(path.sep, '/');
  const { model: source, adapter } = modelKeys(model.path, relative);
  const { calibration } = scheme.recipe;
  return {
    version: RECORD_VERSION,
    source,
    adapter,
    recipe: {
      version: RECIPE_VERSION,
      ...scheme.recipe,
      calibration: calibration && { ...calibration, file: calibration.file && relative(calibration.file) },
    },
    seed,
    isFolded: scheme.method.transforms.some(({ scale, basisTransform }) => scale ?? basisTransform),
    tensors: tensors.map(({ name, format, bitsPerWeight, relativeError, kept, notes }, index) => ({
      name,
      format,
      bitsPerWeight,
      relativeError,
      kept,
      notes,
      isTurned: (items[index] && turned?.has(items[index])) || undefined,
    })),
    pictures,
  };
}
