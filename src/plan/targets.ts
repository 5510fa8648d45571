/** Which tensors an allocator decides on, and what it may choose for each. */

import { rollup } from 'd3-array';

import { sumBytes } from '../checkpoint/checkpoint';
import { ggufBytes } from '../checkpoint/containers/gguf/writer';
import { packedEntries } from '../checkpoint/layouts/packed/schema';
import { fits, type Format } from '../formats/format';
import { ggmlFormat } from '../formats/ggml';
import { mixNamed } from '../formats/mixes';
import { nameFormat, parseFormat } from '../formats/names';
import { type FormatChoice, isSplit, partsOf } from '../formats/split';
import { countParameters, type Model, type ModelWeight, weightNamed } from '../loading/model';
import { runnable } from '../loading/network';
import type { AllocationProblem, AllocationTarget, Allocator } from '../methods/allocation/allocator';
import type { Scheme } from '../methods/recipes/scheme';
import { allModules, branchesOf, draftModules, layerModules, readersOf } from '../model/architecture';
import type { Module } from '../model/modules';
import { badInput } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import { formatPercent } from '../protocol/wording';
import { formatGroupOf, runtimeOf, writerFor } from '../runtimes';
import { hasBudget } from '../protocol/recipe';
import { formatUnder } from '../runtimes/llama-cpp/nvfp4';
import { ggufTypeOf, typeNamed } from '../runtimes/llama-cpp/types';
import { loadsTensor } from '../runtimes/verdicts';
import type { TensorPlan } from '../runtimes/writer';
import { neededScaleType, withLoadableScales } from './folder-formats';

const GGUF_MENU = [
  ...['iq1_s', 'iq1_m', 'iq2_xxs', 'iq2_xs', 'iq2_s', 'q2_k', 'iq3_xxs', 'iq3_s', 'q3_k'],
  ...['mxfp4', 'iq4_xs', 'iq4_nl', 'q4_0', 'q4_k', 'q4_1', 'q5_k', 'q5_0', 'q5_1', 'q6_k', 'q8_0'],
];

/** Targets of one `kind` have the same prices. */
export type PlannedTarget = AllocationTarget & { item: TensorPlan; kind: string };

/** The names of the formats on offer. */
export function menuOf(
  { recipe, outputKind, format, names, preset }: Scheme,
  allocator: Allocator,
): string[] {
  const usual = (): string[] => {
    if (outputKind === 'gguf' || mixNamed(format.toLowerCase())?.type.includes('q'))
      return GGUF_MENU.filter((name) => recipe.iq !== false || !name.startsWith('iq'));
    const ofRuntime = allocator.takes ? undefined : runtimeOf(recipe)?.menu;
    const offer = ofRuntime ?? preset.menu;
    if (offer) return [...new Set(offer(parseFormat(format)).map(nameFormat))];
    const widths = allocator
      .menu(format, parseFormat(format).element.bits)
      .filter((name) => name !== undefined);
    return widths.length > 0 ? widths : [format];
  };
  const menu = recipe.menu ?? usual();
  const { takes } = allocator;
  // A budget is still a limit where there is nothing to choose.
  const fewest = hasBudget(recipe) ? 1 : 2;
  if (takes ? menu.length === takes : menu.length >= fewest) return menu;
  throw badInput(
    `The allocator ${names.get(allocator)} chooses among ${takes ?? 'two or more'} formats, and ${recipe.menu ? 'the menu has' : `${format} suggests`} ${menu.length}. List them, narrowest first, as in --set "menu=int4 int8".`,
  );
}

export function menuFormats(model: Model, scheme: Scheme, allocator: Allocator): Format[] {
  const { formatNamed } = runtimeOf(scheme.recipe) ?? {};
  const scale = scheme.recipe.runtime && neededScaleType(model, scheme);
  return menuOf(scheme, allocator).map((name) => {
    const format =
      scheme.outputKind === 'gguf'
        ? ggmlFormat(typeNamed(name))
        : (formatNamed?.(name, model) ?? withLoadableScales(name, scale));
    return scheme.preset.adapt?.(format) ?? format;
  });
}

/** llama.cpp decodes IQ1 to IQ3 through tables. A user who did not ask for them should know. */
export function slowTypeProblems({ recipe, format }: Scheme, items: readonly TensorPlan[]): Problem[] {
  const wereAskedFor = recipe.iq ?? recipe.menu ?? format.toLowerCase().startsWith('iq');
  const slow = items.filter(({ outline, isPinned }) => !isPinned && outline?.parts[0]?.format.lattice);
  if (wereAskedFor || slow.length === 0) return [];
  const count = (own: readonly TensorPlan[]): number => countParameters(own.map(({ weight }) => weight));
  const message = `${formatPercent(count(slow) / count(items))} of the weights are in IQ1 to IQ3 types. These do the least damage for their size, but run slower than K types on some processors. --no-iq leaves them out.`;
  return [{ severity: 'warning', message }];
}

/** Pinned tensors are no targets. Weights that a runtime gives one format are a group, with one menu. */
export function allocationTargets(
  model: Model,
  scheme: Scheme,
  allocator: Allocator,
  items: readonly TensorPlan[],
): PlannedTarget[] {
  const runtime = runtimeOf(scheme.recipe);
  const formats = menuFormats(model, scheme, allocator);
  const byWeight = new Map(items.map((item) => [item.weight, item]));
  const open = scorableWeights(model, allocator).flatMap((scorable) => {
    const item = byWeight.get(scorable.weight);
    const format = item?.outline?.parts[0]?.format;
    return item && format && !item.isPinned ? { ...scorable, item, format } : [];
  });

  // Only a menu that stays within one layout is held to the rules of that layout's runtimes.
  // The first expert of a stack answers for the others.
  const samples = open.filter(({ weight }) => !weight.place?.expert);
  const writers = new Set(
    formats.map((format) =>
      writerFor(
        model,
        samples.map(({ item }) => withFormatChoice(item, format)),
        scheme,
      ),
    ),
  );
  const [sharedWriter] = writers.size === 1 && !allocator.splits ? writers : [];
  const writer = runtime?.writer ?? sharedWriter;
  const groupOf = ({ name, weight }: Scorable): string =>
    (writer && formatGroupOf(writer, weight, runtime)) ?? name;
  const suits = (item: TensorPlan, format: Format): boolean =>
    fits(format, item.weight.shape) &&
    (!runtime ||
      !!item.weight.place?.expert ||
      loadsTensor(runtime, model, withFormatChoice(item, format), scheme));
  const menus = rollup(
    open,
    (members) => formats.filter((format) => members.every(({ item }) => suits(item, format))),
    groupOf,
  );
  return open.flatMap(({ weight, ...target }): PlannedTarget[] => {
    const { shape } = weight;
    const group = groupOf({ ...target, weight });
    const menu = menus.get(group) ?? [];
    const kind = [shape.rows, shape.columns, !!target.item.outline?.input].join();
    return menu.length >= (allocator.takes ?? 1) ? [{ ...target, shape, group, menu, kind }] : [];
  });
}

type Scorable = Pick<AllocationTarget, 'name' | 'layer' | 'input' | 'standIn'> & { weight: ModelWeight };

/** The weights that the allocator can score. */
function scorableWeights(model: Model, allocator: Allocator): Scorable[] {
  // An allocator that does not run the model needs no architecture, and a weight goes by its own name.
  if (allocator.weigh)
    return model.weights.map((weight) => ({ name: weight.name, input: weight.name, weight }));
  const { architecture } = runnable(model);
  const inputs = new Map(
    branchesOf(architecture)
      .flatMap(({ sites }) => sites.map(readersOf))
      .flatMap((readers) => readers.map((name) => [name, readers.join()] as const)),
  );
  const kindOf = ({ gguf, expert, shape }: Module): string =>
    [gguf.kind, expert, shape.rows, shape.columns].join();
  const lastOfKind = new Map(
    architecture.layers.flatMap(layerModules).map((module) => [kindOf(module), module.weight]),
  );

  return [...allModules(architecture), ...draftModules(architecture)].flatMap((module): Scorable[] => {
    const name = module.weight;
    const weight = weightNamed(model, name);
    const input = inputs.get(name);
    if (input) return [{ name, weight, input, layer: module.layer }];
    return allocator.coversTables
      ? [{ name, weight, input: name, standIn: lastOfKind.get(kindOf(module)) }]
      : [];
  });
}

export function withFormatChoice(item: TensorPlan, choice: FormatChoice): TensorPlan {
  const split = isSplit(choice) ? choice : undefined;
  const outline = item.outline && {
    ...item.outline,
    parts: partsOf(item.outline.shape, isSplit(choice) ? choice : formatUnder(item.scaleUse, choice)),
    reorders: split?.order && split.along,
  };
  return { ...item, split, outline, note: undefined };
}

/** A model has few shapes, so a format's price is worked out once for each. */
export function pricesIn({ outputKind, recipe }: Scheme): AllocationProblem['price'] {
  const priceInFolder = runtimeOf(recipe)?.writer.priceOf ?? ((outline) => sumBytes(packedEntries(outline)));
  const known = new Map<FormatChoice, Map<string, number>>();
  const priceOf = (item: TensorPlan): number =>
    outputKind === 'gguf'
      ? ggufBytes(ggufTypeOf(item), item.weight.dimensions)
      : item.outline
        ? priceInFolder(item.outline)
        : 0;
  return (target, choice) => {
    const { item, kind } = target as PlannedTarget;
    if (isSplit(choice)) return priceOf(withFormatChoice(item, choice));
    const byKind = known.get(choice) ?? new Map<string, number>();
    const price = byKind.get(kind) ?? priceOf(withFormatChoice(item, choice));
    known.set(choice, byKind.set(kind, price));
    return price;
  };
}
