import path from 'node:path';

import { addErrors, measureError, NO_ERROR, relativeError, type WeightError } from '../analysis/error';
import { summarize } from '../analysis/statistics';
import type { Json } from '../checkpoint/checkpoint';
import type { SafetensorsWriter } from '../checkpoint/containers/safetensors/writer';
import { writeFolder } from '../checkpoint/output/folder';
import { type JobRecord, RECORD_FILE, RECORD_VERSION } from '../checkpoint/output/record';
import type { EngineSettings } from '../protocol/engine';
import type { PlannedTensor, QuantizeRequest, QuantizeResult } from '../protocol/jobs';
import { held } from '../tensor/matrix';
import type { Assigned } from './assignment';
import { nonFiniteProblem } from './check';
import { holdsFloats, refuseOnErrors } from './model';
import { prepare, type Prepared } from './plan';
import { type JobCall, Meter } from './progress';
import { loadFinite, Rounder } from './rounding';
import { writeUnquantized } from './unquantized';

export async function quantize(
  request: QuantizeRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<QuantizeResult> {
  const prepared = await prepare(request, settings);
  const { plan, model, format, method, assignment } = prepared;
  refuseOnErrors(plan.problems);

  const rounder = new Rounder(model, format, method);
  const meter = Meter.over(model.weights, call);
  const errors = new Map<string, WeightError>();
  const problems = [...plan.problems];

  async function writeQuantized({ weight, entries }: Assigned, file: SafetensorsWriter): Promise<void> {
    using values = await loadFinite(weight);
    using quantized = await rounder.round(weight, values);
    errors.set(weight.name, await measureError(quantized.values(), held(values), call.signal));
    const stored = assignment.layout.serialize(quantized);
    entries.forEach(({ name }, index) => file.append(name, stored[index] ?? new Uint8Array()));
  }

  async function writeKept({ weight }: Assigned, file: SafetensorsWriter): Promise<void> {
    // Only a warning, since a stored attention mask holds infinities by design.
    const found =
      weight.kind === 'dense' &&
      holdsFloats(weight) &&
      (await summarize(weight.values, call.signal)).nonFinite;
    if (found) problems.push({ ...nonFiniteProblem(weight, found), severity: 'warning' });
    await writeUnquantized(weight, weight.kind === 'dense' ? weight.dtype : 'F32', file, call.signal);
  }

  const measured = (): PlannedTensor[] =>
    plan.tensors.map((tensor) => {
      const error = errors.get(tensor.name);
      return { ...tensor, relativeError: error && relativeError(error) };
    });

  await writeFolder(
    { ...request, out: plan.out },
    {
      shards: assignment.shards,
      writeItem(item, file) {
        meter.begin(item.weight);
        return item.outline ? writeQuantized(item, file) : writeKept(item, file);
      },
      documents: () => ({
        'config.json': configOf(prepared),
        [RECORD_FILE]: recordOf(prepared, request, settings, measured()),
      }),
      companionsFrom: model.folder,
    },
    call.signal,
  );
  return {
    ...plan,
    problems,
    tensors: measured(),
    relativeError: relativeError([...errors.values()].reduce(addErrors, NO_ERROR)),
  };
}

function configOf({ model, assignment: { layout, items } }: Prepared): Json | undefined {
  const outlines = items.flatMap(({ outline }) => outline ?? []);
  const kept = items
    .filter(({ weight, outline }) => !outline && weight.dimensions.length === 2)
    .map(({ weight }) => weight.name);
  return model.config && { ...model.config, quantization_config: layout.quantizationConfig(outlines, kept) };
}

function recordOf(
  { plan, model }: Prepared,
  { skipUnfit }: QuantizeRequest,
  { seed }: EngineSettings,
  tensors: PlannedTensor[],
): JobRecord {
  return {
    version: RECORD_VERSION,
    source: path.relative(plan.out, model.path).replaceAll(path.sep, '/'),
    recipe: { format: plan.format, method: plan.method, skipUnfit, seed },
    tensors: tensors.map(({ name, format, bitsPerWeight, relativeError, kept }) => ({
      name,
      format,
      bitsPerWeight,
      relativeError,
      kept,
    })),
  };
}
