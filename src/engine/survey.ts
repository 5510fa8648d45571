/** The figures of the model map. */

import { measureError, relativeError } from '../analysis/error';
import { summarize } from '../analysis/statistics';
import { openWeight } from '../checkpoint/checkpoint';
import type { TensorFigures } from '../protocol/inspection';
import type { Subject } from '../protocol/view';
import type { Matrix } from '../tensor/matrix';
import { counterpart, holdsFloats, openModel, readableWeights } from './model';
import { type JobCall, Meter } from './progress';

export async function measureFigures(
  name: string,
  values: Matrix,
  original: Matrix | undefined,
  signal: AbortSignal,
): Promise<TensorFigures> {
  const { rms, peak, nonFinite } = await summarize(values, signal);
  const error = original && relativeError(await measureError(values, original, signal));
  return {
    name,
    rms,
    peak,
    nonFinite: nonFinite ? nonFinite.nans + nonFinite.infinities : 0,
    relativeError: error,
  };
}

/** Tensors that cannot be read are left out; the inspection has said why. */
export async function survey(subject: Omit<Subject, 'format'>, call: JobCall): Promise<TensorFigures[]> {
  const model = await openModel(subject.path);
  const reference = subject.original ? await openModel(subject.original) : undefined;
  const weights = readableWeights(model).filter(holdsFloats);
  const meter = Meter.over(weights, call);
  const figures: TensorFigures[] = [];
  for (const weight of weights) {
    meter.begin(weight);
    using opened = await openWeight(weight);
    using original =
      reference && weight.kind === 'packed'
        ? await openWeight(counterpart(reference, weight, model))
        : undefined;
    figures.push(await measureFigures(weight.name, opened.values, original?.values, call.signal));
  }
  return figures;
}
