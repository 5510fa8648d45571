/** Whether a checkpoint, whoever wrote it, will load in a runtime. Headers are enough. */

import { folderName, type Model } from '../../loading/model';
import type { Problem } from '../../protocol/inspection';
import { RUNTIMES } from '../../runtimes';
import type { Runtime, Stored } from '../../runtimes/runtime';
import { breachesOf, cautionsOf, doubtsOf, mixedGroup } from '../../runtimes/verdicts';

const opens = ({ layout, otherLayouts }: Runtime, model: Model): boolean =>
  layout === model.layout ||
  (otherLayouts === 'any' ? !model.undecoded : otherLayouts.includes(model.layout));

function layoutProblem({ name, title }: Runtime, model: Model): Problem {
  const others = RUNTIMES.filter((runtime) => opens(runtime, model)).map((runtime) => runtime.title);
  const elsewhere = others.length > 0 ? ` It opens in ${others.join(', ')}.` : '';
  return {
    severity: 'error',
    message: `${model.path} will not load in ${title}, which does not read its layout, ${model.layout}.${elsewhere} Quantize the original model with --runtime ${name}.`,
  };
}

export function runtimeProblems(runtime: Runtime, model: Model): Problem[] {
  if (!opens(runtime, model)) return [layoutProblem(runtime, model)];
  const { title } = runtime;
  const tensors = model.weights.map((weight): Stored => ({
    weight,
    name: folderName(weight),
    outline: weight.kind === 'packed' ? weight : undefined,
  }));
  // A runtime has other code for each layout, and the table's limits are of the one that Quantlens writes.
  const isRuled = model.layout === runtime.layout && !model.undecoded;
  const isQuantized = !!model.undecoded || tensors.some(({ outline }) => outline);
  const breaches = [
    ...(runtime.faults?.(model) ?? []),
    ...(isRuled ? breachesOf(runtime, model, tensors) : mixedGroup(runtime, tensors)),
  ];
  const unruled: Problem = {
    severity: 'warning',
    message: `${title} reads ${model.layout}, the layout of ${model.path}, but Quantlens has not checked its formats against the kernels there.`,
  };
  return [
    ...breaches.map(({ clause, wayOut, tensor }): Problem => ({
      severity: 'error',
      message: `${model.path} will not load in ${title}, which ${clause}. ${wayOut}.`,
      tensor,
    })),
    ...doubtsOf(runtime, model),
    ...(isRuled ? cautionsOf(runtime, model, tensors) : []),
    ...(!isRuled && isQuantized && runtime.otherLayouts !== 'any' ? [unruled] : []),
  ];
}
