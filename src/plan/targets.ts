/** Which tensors an allocator decides on, and what it may choose for each. */

import { sumBytes } from '../checkpoint/checkpoint';
import { ggufBytes } from '../checkpoint/containers/gguf/writer';
import { packedEntries } from '../checkpoint/layouts/packed/schema';
import { fits } from '../formats/format';
import { ggmlFormat } from '../formats/ggml';
import { mixNamed } from '../runtimes/llama-cpp/mixes';
import { nameFormat, parseFormat } from '../formats/names';
import { isSplit, partsOf, type FormatChoice } from '../formats/split';
import type { Allocator, AllocationProblem, AllocationTarget } from '../methods/allocation/allocator';
import { weightOf } from '../model/modules';
import { HALVES, unitsOf } from '../model/units';
import { badInput } from '../protocol/errors';
import { mixFor, typeOf } from './gguf-types';
import type { Model } from '../loading/model';
import type { TensorPlan } from './folder-formats';
import type { Scheme } from './scheme';
import { runnable } from '../loading/network';

const GGUF_MENU = [
  'q2_k',
  'q3_k',
  'mxfp4',
  'iq4_xs',
  'iq4_nl',
  'q4_0',
  'q4_k',
  'q4_1',
  'q5_k',
  'q5_0',
  'q5_1',
  'q6_k',
  'q8_0',
];

/** Seats of one `kind` have the same prices. */
export type PlannedTarget = AllocationTarget & { item: TensorPlan; kind: string };

/** The names of the formats on offer. */
export function menuOf(
  { recipe, outputKind, format, names, preset }: Scheme,
  allocator: Allocator,
): string[] {
  const usual = (): string[] => {
    if (outputKind === 'gguf' || mixNamed(format.toLowerCase())?.type.includes('q')) return GGUF_MENU;
    if (preset.menu) return [...new Set(preset.menu(parseFormat(format)).map(nameFormat))];
    const widths = allocator
      .menu(format, parseFormat(format).element.bits)
      .filter((name) => name !== undefined);
    return widths.length > 0 ? widths : [format];
  };
  const menu = recipe.menu ?? usual();
  const { takes } = allocator;
  // A budget is still a limit where there is nothing to choose.
  const fewest = (recipe.bits ?? recipe.size) === undefined ? 2 : 1;
  if (takes ? menu.length === takes : menu.length >= fewest) return menu;
  throw badInput(
    `The allocator ${names.get(allocator)} chooses among ${takes ?? 'two or more'} formats, and ${recipe.menu ? 'the menu has' : `${format} suggests`} ${menu.length}. List them, narrowest first, as in --set "menu=int4 int8".`,
  );
}

/** Pinned tensors have no seat, nor has a stack of experts in a GGUF, which holds one type. */
export function allocationTargets(
  model: Model,
  scheme: Scheme,
  allocator: Allocator,
  items: readonly TensorPlan[],
): PlannedTarget[] {
  // With no architecture, a weight goes by its own name, and has no place.
  const { architecture, parameters = new Map(model.weights.map((weight) => [weight.name, weight])) } =
    allocator.weigh ? {} : runnable(model);
  const formats = menuOf(scheme, allocator).map((name) => {
    const format = scheme.outputKind === 'gguf' ? ggmlFormat(mixFor(name).type) : parseFormat(name);
    return scheme.preset.adapt?.(format) ?? format;
  });
  const places = new Map(
    architecture?.layers.flatMap((layer, index) =>
      HALVES.flatMap((half) => unitsOf(layer, half)).flatMap(({ inputs, output }) =>
        [...inputs, output].map(
          (module) =>
            [weightOf(module), { layer: index, input: module === output ? output : inputs.join() }] as const,
        ),
      ),
    ),
  );
  const byWeight = new Map(items.map((item) => [item.weight, item]));
  return [...parameters].flatMap(([name, weight]): PlannedTarget[] => {
    const [item, place, { shape }] = [byWeight.get(weight), places.get(name), weight];
    const [format, menu] = [item?.outline?.parts[0]?.format, formats.filter((own) => fits(own, shape))];
    const isOpen =
      item && !item.isPinned && item.module?.expert === undefined && (place ?? allocator.coversTables);
    return isOpen && format && menu.length >= (allocator.takes ?? 1)
      ? [
          {
            name,
            shape,
            input: name,
            ...place,
            format,
            menu,
            item,
            kind: [shape.rows, shape.columns, !!item.outline?.input].join(),
          },
        ]
      : [];
  });
}

export function withFormatChoice(item: TensorPlan, share: FormatChoice): TensorPlan {
  const split = isSplit(share) ? share : undefined;
  const outline = item.outline && {
    ...item.outline,
    parts: partsOf(item.outline.shape, share),
    reorders: split?.order && split.along,
  };
  return { ...item, split, outline, note: undefined };
}

/** A model has few shapes, so a format's price is worked out once for each. */
export function pricesIn({ outputKind }: Scheme): AllocationProblem['price'] {
  const known = new Map<FormatChoice, Map<string, number>>();
  const priceOf = (item: TensorPlan): number =>
    outputKind === 'gguf'
      ? ggufBytes(typeOf(item), item.weight.dimensions)
      : sumBytes(item.outline ? packedEntries(item.outline) : []);
  return (target, share) => {
    const { item, kind } = target as PlannedTarget;
    if (isSplit(share)) return priceOf(withFormatChoice(item, share));
    const byKind = known.get(share) ?? new Map<string, number>();
    const price = byKind.get(kind) ?? priceOf(withFormatChoice(item, share));
    known.set(share, byKind.set(kind, price));
    return price;
  };
}
