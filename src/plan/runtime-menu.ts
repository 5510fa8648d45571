/** Says which formats of an allocator's menu the runtime takes off it. */

import { nameFormat } from '../formats/names';
import type { Model } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import type { Problem } from '../protocol/inspection';
import { runtimeOf } from '../runtimes';
import { loadsTensor } from '../runtimes/verdicts';
import type { TensorPlan } from '../runtimes/writer';
import { menuFormats, withFormatChoice } from './targets';

/** Nothing is said of the runtime's own menu, which the user did not ask for. */
export function menuProblems(model: Model, scheme: Scheme, items: readonly TensorPlan[]): Problem[] {
  const { allocator } = scheme.method;
  const runtime = runtimeOf(scheme.recipe);
  if (!runtime || !allocator || allocator.splits || !(scheme.recipe.menu ?? allocator.takes)) return [];
  // The first expert of a stack answers for the others.
  const open = items.filter(({ outline, isPinned, weight }) => outline && !isPinned && !weight.place?.expert);
  const formats = menuFormats(model, scheme, allocator);
  const loads = (item: TensorPlan, format: (typeof formats)[number]): boolean =>
    loadsTensor(runtime, model, withFormatChoice(item, format), scheme);

  const starved = open.find(
    (item) => formats.filter((format) => loads(item, format)).length < (allocator.takes ?? 1),
  );
  if (starved) {
    const message = `${runtime.title} loads too few formats of the menu (${formats.map(nameFormat).join(', ')}) for ${starved.name}. List others with --set menu=..., from ${runtime.formats.join(', ')}.`;
    return [{ severity: 'error', message }];
  }
  return formats.flatMap((format): Problem[] => {
    const refused = open.find((item) => !loads(item, format));
    const message = `${runtime.title} does not load ${nameFormat(format)} for tensors such as ${refused?.name}, so it is off their menu.`;
    return refused ? [{ severity: 'warning', message }] : [];
  });
}
