// Rounds a weight that calibration has not written, hands it to the writer, and measures its error.
import { addErrors, measureDifference, measureError, NO_ERROR, type WeightError } from '../../analysis/error';
import { summarize } from '../../analysis/statistics';
import { openValues } from '../../checkpoint/checkpoint';
import { fromBasis } from '../../formats/basis';
import { holdsFloats } from '../../loading/model';
import type { Problem } from '../../protocol/inspection';
import type { Sink, TensorPlan } from '../../runtimes/writer';
import { allRows, bands, held } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { nonFiniteProblem } from '../checks/values';
import { loadFinite, type Rounder } from './rounding';

export async function writeBands(
  item: TensorPlan,
  rounder: Rounder,
  sink: Sink,
  signal: AbortSignal,
): Promise<WeightError> {
  using opened = await openValues(item.weight);
  let total = NO_ERROR;
  for await (const { band } of bands(opened.values, { signal })) {
    using quantized = await rounder.round(item, band);
    const error = scoped(() =>
      measureDifference(fromBasis(quantized.decode(allRows(band.shape)), quantized.basis), band),
    );
    // This throws if a value is to blame, and says where it is.
    if (!Number.isFinite(error.originalNorm)) (await loadFinite(item.weight))[Symbol.dispose]();
    sink.quantized(item, quantized);
    total = addErrors(total, error);
  }
  return total;
}

export async function writeItem(
  item: TensorPlan,
  rounder: Rounder,
  sink: Sink,
  problems: Problem[],
  signal: AbortSignal,
): Promise<WeightError | undefined> {
  const { weight, outline, kept } = item;
  if (item.isCopied && weight.kind === 'packed') {
    using stored = await weight.load();
    sink.quantized(item, stored);
    return undefined;
  }
  if (outline) {
    using values = await loadFinite(weight);
    using quantized = await rounder.round(item, values);
    sink.quantized(item, quantized);
    return await measureError(quantized.values(), held(values), signal);
  }
  // Only a warning, since a stored attention mask holds infinities by design.
  const found =
    weight.kind === 'dense' && holdsFloats(weight) && (await summarize(weight.values, signal)).nonFinite;
  if (found) problems.push({ ...nonFiniteProblem(weight, found), severity: 'warning' });
  await sink.dense(item);
  using narrowed = kept || !weight.values ? undefined : await rounder.open(weight);
  return narrowed && weight.values && (await measureError(narrowed.values, weight.values, signal));
}
