/** Puts experts back into the stacks that they came from, if none of a stack was quantized. */

import { group } from 'd3-array';

import type { Dtype } from '../../checkpoint/containers/dtypes';
import { specify } from '../../checkpoint/containers/entry';
import type { ShardItem } from '../../checkpoint/output/folder';
import type { ModelWeight } from '../../loading/model';

type Planned = ShardItem & { weight: ModelWeight; dtype: Dtype };

/** Quantized experts have a tensor each, which is how runtimes expect them. */
export function restacked(items: readonly Planned[]): ShardItem[] {
  const layerOf = ({ weight }: Planned): string | undefined => weight.stack?.name.replace(/\w+$/, '');
  const byLayer = group(items, layerOf);
  // The gate, up and down stacks of a layer are loaded by one rule, so they stay together.
  const isUntouched = (members: Planned[]): boolean =>
    members.every(({ outline, dtype }) => !outline && dtype === members[0]?.dtype);
  const stacked = new Set(
    [...byLayer].flatMap(([layer, members]) => (layer && isUntouched(members) ? layer : [])),
  );
  return items.flatMap((item): ShardItem[] => {
    const { stack, name } = item.weight;
    if (!stack || !stacked.has(layerOf(item) ?? '')) return [item];
    const entry = { ...specify(stack.name, item.dtype, stack.dimensions), pieces: stack.members };
    return name === stack.members[0] ? [{ entries: [entry] }] : [];
  });
}
