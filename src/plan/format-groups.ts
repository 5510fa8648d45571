/** Mends overrides that would give different formats to weights that the runtime fuses. */

import { greatest, groups } from 'd3-array';

import { DTYPES, plainDtype } from '../checkpoint/containers/dtypes';
import { countBits } from '../formats/format';
import { parseFormat } from '../formats/names';
import { folderName, type ModelWeight } from '../loading/model';
import { area } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import { itemAt } from '../protocol/lists';
import { plural, someOf } from '../protocol/wording';
import type { Runtime } from '../runtimes/runtime';
import { KEEP } from './overrides';

/** The format that an override gives each weight that has one. */
export type Pins = Map<ModelWeight, string>;

function bitsOf(format: string, { shape }: ModelWeight): number {
  if (format === KEEP) return Infinity;
  const dtype = plainDtype(format);
  return dtype ? DTYPES[dtype].bits * area(shape) : countBits(parseFormat(format), shape);
}

/**
 * The widest override in a group goes to all its members. A group that spans layers, as the experts do in
 * transformers, is left to be refused, since an override on one layer would then decide most of the model.
 */
export function spreadOverGroups(
  { title, formatGroup }: Runtime,
  weights: readonly ModelWeight[],
  given: Pins,
): { pins: Pins; problems: Problem[] } {
  const pins = new Map(given);
  const moved: string[] = [];
  const matrices = weights.filter(({ dimensions }) => dimensions.length === 2);
  for (const [group, members] of groups(matrices, (weight) => formatGroup?.(weight))) {
    const first = itemAt(members, 0);
    if (!group || members.some(({ role }) => role?.layer !== first.role?.layer)) continue;
    const named = new Set(members.flatMap((weight) => given.get(weight) ?? []));
    const widest = greatest(named, (format) => bitsOf(format, first));
    if (!widest) continue;
    for (const weight of members.filter((member) => given.get(member) !== widest)) {
      pins.set(weight, widest);
      moved.push(`${folderName(weight)} (${widest})`);
    }
  }
  const message = `${title} needs one format for the weights that it fuses, so the overrides also cover ${plural(moved.length, 'tensor')}: ${someOf(moved)}.`;
  return { pins, problems: moved.length > 0 ? [{ severity: 'warning', message }] : [] };
}
