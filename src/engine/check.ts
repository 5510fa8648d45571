import { describeNonFinite, type NonFinite, summarize } from '../analysis/statistics';
import { openWeight, type Weight } from '../checkpoint/checkpoint';
import type { Inspection, Problem } from '../protocol/inspection';
import { inspect } from './inspect';
import { holdsFloats, type Model, readableWeights } from './model';
import { type JobCall, Meter } from './progress';

/** An inspection that has also read every value. */
export async function check(model: Model, call: JobCall): Promise<Inspection> {
  const weights = readableWeights(model).filter(holdsFloats);
  const meter = Meter.over(weights, call);
  const problems = [...model.problems];
  for (const weight of weights) {
    meter.begin(weight);
    using opened = await openWeight(weight);
    const { nonFinite } = await summarize(opened.values, call.signal);
    if (nonFinite) problems.push(nonFiniteProblem(weight, nonFinite));
  }
  return { ...(await inspect(model)), problems };
}

export function nonFiniteProblem({ name, entries }: Weight, found: NonFinite): Problem {
  const message = `${name} in ${entries[0]?.file} holds ${describeNonFinite(found)}. Download or export the model again.`;
  return { severity: 'error', message, tensor: name, at: found.first };
}
