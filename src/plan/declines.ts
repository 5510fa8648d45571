/** Which stage leaves which module alone, and why. The declarations tell, so the plan can say it before any work. */

import { groups } from 'd3-array';

import { architectureOf, canRun, type Model } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import { stagesOf } from '../methods/stages';
import { branchesOf, draftModules, readersOf } from '../model/architecture';
import type { Problem } from '../protocol/inspection';
import { plural, someOf } from '../protocol/wording';
import type { TensorPlan } from '../runtimes/writer';

export function withDeclines(
  model: Model,
  { method, names, calibration, imatrix }: Scheme,
  items: TensorPlan[],
): TensorPlan[] {
  if (!calibration || !canRun(model)) return items;
  const architecture = architectureOf(model);
  const declined = new Map<string, string[]>();
  for (const branch of branchesOf(architecture)) {
    for (const site of branch.sites) {
      const reasons = stagesOf(method).flatMap((stage) => {
        const reason = stage.declines?.(site, branch, method);
        return reason ? `the stage ${names.get(stage)} declines it, since ${reason}` : [];
      });
      if (reasons.length > 0) for (const name of readersOf(site)) declined.set(name, reasons);
    }
  }
  // An imatrix may cover the draft layer.
  for (const { weight } of imatrix ? [] : draftModules(architecture))
    declined.set(weight, ['calibration does not run the draft layer, so it is rounded to nearest']);

  return items.map((item) => {
    const reasons = item.outline && item.weight.module && declined.get(item.weight.module.weight);
    return reasons ? { ...item, declined: [...(item.declined ?? []), ...reasons] } : item;
  });
}

/** One warning for each note, with the tensors that have it. */
export function noteProblems(
  items: readonly TensorPlan[],
  notesOf: (item: TensorPlan) => string[] | undefined,
): Problem[] {
  const noted = items.flatMap((item) => notesOf(item)?.map((note) => ({ note, name: item.name })) ?? []);
  return groups(noted, ({ note }) => note).map(([note, own]) => {
    const names = own.map(({ name }) => name);
    const message = `For each of ${plural(names.length, 'tensor')} (${someOf(names)}): ${note}.`;
    return { severity: 'warning', message, tensor: names[0] };
  });
}
