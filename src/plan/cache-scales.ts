/** Plans a calibrated scale for the keys and one for the values of each attention, as FP8 caches have them. */

import type { Format } from '../formats/format';
import { parseFormat } from '../formats/names';
import { architectureOf, canRun, type Model } from '../loading/model';
import { branchesOf, readersOf } from '../model/architecture';
import { sameShape } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import { itemAt } from '../protocol/lists';
import type { TensorPlan } from '../runtimes/writer';
import { ALL, ROW } from '../tensor/tensor';
import type { FormatAssignment } from './overrides';

export const CALIBRATED_CACHE = 'fp8:block=tensor,scale=f32';

/** `fp8` alone has a scale for each row, which no runtime's cache has, so it stands for theirs. */
export function isCalibratedCache({ element, block }: Format): boolean {
  return (
    element.name === parseFormat(CALIBRATED_CACHE).element.name &&
    [ROW, ALL].some((own) => sameShape(block, own))
  );
}

/** The first quantized weight that reads an attention's input carries that attention's scales. */
export function withCacheScales(model: Model, items: TensorPlan[]): FormatAssignment {
  // The plan says elsewhere that such a model cannot be calibrated.
  if (!canRun(model)) return { items, problems: [] };
  const quantized = new Map(
    items.filter(({ outline }) => outline).map((item) => [item.weight.module?.weight, item]),
  );
  const refused = (cause: string): FormatAssignment => {
    const problem: Problem = {
      severity: 'error',
      message: `Keys and values get no calibrated scales in ${model.path}, since ${cause}.`,
    };
    return { items, problems: [problem] };
  };
  const carriers = new Set<TensorPlan>();
  for (const { mixer, sites } of branchesOf(architectureOf(model)).filter(({ mixer }) => mixer.attention)) {
    const readers = readersOf(itemAt(sites, 0));
    if (!mixer.kvCache?.valueDim)
      return refused(
        `the attention of ${readers[0]} does not cache keys and values of its own. Leave out --kv`,
      );
    const carrier = readers.map((name) => quantized.get(name)).find(Boolean);
    if (!carrier)
      return refused(
        `they are stored with a quantized query, key or value, and the attention of ${readers[0]} has none. Quantize those, or leave out --kv`,
      );
    carriers.add(carrier);
  }
  if (carriers.size === 0) return refused('it has no attention. Leave out --kv');
  const marked = (item: TensorPlan): TensorPlan =>
    item.outline && carriers.has(item)
      ? { ...item, outline: { ...item.outline, hasCacheScales: true } }
      : item;
  return { items: items.map(marked), problems: [] };
}
