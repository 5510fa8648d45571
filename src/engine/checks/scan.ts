/** Reads every value: for the figures of the model map, and for whatever is wrong. */

import { measureError, relativeError } from '../../analysis/error';
import { summarize, type Summary } from '../../analysis/statistics';
import { openWeight } from '../../checkpoint/checkpoint';
import { isFolded, openOriginal, turnedWeights } from '../../loading/alignment';
import {
  holdsFloats,
  type Model,
  type ModelWeight,
  readableWeights,
  refuseRemote,
} from '../../loading/model';
import { openModel } from '../../loading/open';
import type { CheckRequest, Inspection, TensorFigures, ValueScan } from '../../protocol/inspection';
import type { Subject } from '../../protocol/view';
import { runtimeNamed } from '../../runtimes';
import type { Matrix } from '../../tensor/matrix';
import { inspect } from '../inspect';
import { type JobCall, Meter } from '../progress';
import { chatProblems } from './chat';
import { labelProblems } from './labels';
import { runtimeProblems } from './runtime';
import { codeProblems, fusedScaleProblems, nonFiniteProblem } from './values';

export async function measureFigures(
  name: string,
  values: Matrix,
  original: Matrix | undefined,
  signal: AbortSignal,
  summary?: Summary,
): Promise<TensorFigures> {
  const { rms, peak, nonFinite } = summary ?? (await summarize(values, signal));
  const error = original && relativeError(await measureError(values, original, signal));
  return {
    name,
    rms,
    peak,
    nonFinite: nonFinite ? nonFinite.nans + nonFinite.infinities : 0,
    relativeError: error,
  };
}

/** Stacks are taken apart, since the map shows each expert. */
export async function survey({ path, original }: Subject, call: JobCall): Promise<ValueScan> {
  const model = await openModel(path);
  const weights = readableWeights(model).flatMap((weight) => weight.members ?? weight);
  return surveyModel(model, weights, original ? await openModel(original) : undefined, call);
}

/** An inspection that has also read every value. */
export async function check({ path, runtime }: CheckRequest, call: JobCall): Promise<Inspection> {
  const model = await openModel(path);
  const { problems } = await surveyModel(model, readableWeights(model), undefined, call);
  const ofRuntime = runtime ? runtimeProblems(runtimeNamed(runtime), model) : [];
  return {
    ...(await inspect(model)),
    runtime,
    problems: [...ofRuntime, ...problems, ...(await chatProblems(model))],
  };
}

/** Tensors that cannot be read are left out; the model's own problems say why. */
async function surveyModel(
  model: Model,
  readable: ModelWeight[],
  reference: Model | undefined,
  call: JobCall,
): Promise<ValueScan> {
  refuseRemote(model);
  const weights = readable.filter(holdsFloats);
  const [meter, folded] = [Meter.over(weights, call), !!reference && (await isFolded(model, reference))];
  const found: ValueScan = { figures: [], problems: [...model.problems, ...labelProblems(model)] };
  const turned = await turnedWeights(model);
  const globalScales = new Map<ModelWeight, number>();
  for (const weight of weights) {
    meter.begin(weight);
    using opened = await openWeight(weight);
    const { values, quantized } = opened;
    using original = turned.has(weight.name)
      ? undefined
      : reference && quantized && (await openOriginal(reference, model, weight, values, folded));
    const summary = await summarize(values, call.signal);
    const figures = await measureFigures(weight.name, values, original?.values, call.signal, summary);
    found.figures.push({
      ...figures,
      relativeError: figures.relativeError ?? (quantized && turned.get(weight.name)),
    });
    if (summary.nonFinite) found.problems.push(nonFiniteProblem(weight, summary.nonFinite));
    else if (quantized) found.problems.push(...(await codeProblems(model, weight, quantized, call.signal)));
    // llama.cpp fuses nothing, and keeps each weight's scale.
    if (quantized?.parts[0]?.globalScale && !model.gguf)
      globalScales.set(weight, quantized.parts[0].globalScale);
  }
  return { ...found, problems: [...found.problems, ...fusedScaleProblems(globalScales)] };
}
