/** Reads the table of runtimes: whether one loads a set of tensors, and if not, why. */

import { type Model, nameParts } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import type { Problem } from '../protocol/inspection';
import { readersOfLayout, runtimeOf } from './index';
import { quantlens } from './quantlens';
import type { Breach, Limit, Runtime, Stored } from './runtime';
import { addsBiases, type TensorPlan, type Writer } from './writer';

/** A sentence, if the runtime cannot build the model in any format. */
export function refusalOf({ title, refuses }: Runtime, model: Model): string | undefined {
  const clause = refuses?.(model);
  return clause && `${model.path} will not run in ${title}, which ${clause}.`;
}

/** Whatever the other tensors are. */
export const loadsTensor = (
  { writer, limits }: Runtime,
  model: Model,
  item: TensorPlan,
  scheme: Scheme,
): boolean =>
  !writer.obstacle?.(model, [item], scheme) && !limits.some(({ applies }) => applies(item, model));

/** If the recipe names a runtime: errors for what it would not load, and warnings for what it may not. */
export function obstaclesToLoading(
  model: Model,
  writer: Writer,
  items: readonly TensorPlan[],
  scheme: Scheme,
): Problem[] {
  const runtime = runtimeOf(scheme.recipe);
  if (!runtime) return [];
  const { title, formats } = runtime;
  const refusal = refusalOf(runtime, model);
  if (refusal) return [{ severity: 'error', message: `${refusal} Choose another runtime.` }];
  const splits = scheme.method.allocator?.splits && runtime !== quantlens && writer.outputKind === 'folder';
  if (writer !== runtime.writer || splits) {
    const cause =
      runtime.writer.obstacle?.(model, items, scheme) ?? 'the allocator mixes formats within a tensor';
    const message = `The result would not load in ${title}: ${cause}. Use one of its formats (${formats.join(', ')}) and a method that stores nothing else, such as auto; or use --runtime quantlens.`;
    return [{ severity: 'error', message }];
  }
  // A folder of floats is no concern of the limits.
  const breaches = items.some(({ outline }) => outline) ? breachesOf(runtime, model, items) : [];
  const errors = breaches.map(({ clause, wayOut }): Problem => ({
    severity: 'error',
    message: `The result would not load in ${title}, which ${clause}. ${wayOut}.`,
  }));
  return errors.length > 0 ? errors : [...doubtsOf(runtime, model), ...cautionsOf(runtime, model, items)];
}

export function doubtsOf({ title, knows }: Runtime, model: Model): Problem[] {
  const message = `Quantlens does not know the architecture of ${model.path} (${model.modelType ?? 'unnamed'}), so it cannot tell whether ${title} has all that it needs. Try it there.`;
  return knows?.(model) === false ? [{ severity: 'warning', message }] : [];
}

export const cautionsOf = (
  { title, cautions = [] }: Runtime,
  model: Model,
  tensors: readonly Stored[],
): Problem[] =>
  passed(cautions, model, tensors).map(({ clause, wayOut, tensor }) => ({
    severity: 'warning',
    message: `${title} ${clause}. ${wayOut}.`,
    tensor,
  }));

/** Where a result runs, in words. If the recipe names no runtime, each that the user could bring back gets a warning. */
export function whereItRuns(
  model: Model,
  writer: Writer,
  items: readonly TensorPlan[],
  scheme: Scheme,
): { runtimes: string; runner: Runtime; problems: Problem[] } {
  const asked = runtimeOf(scheme.recipe);
  if (asked) return { runtimes: asked.title, runner: asked, problems: [] };
  const readers = readersOfLayout(writer).filter(({ isFor }) => isFor?.(model) ?? true);
  if (writer.outputKind === 'folder' && !items.some(({ outline }) => outline) && !addsBiases(items))
    return { runtimes: 'any runtime', runner: readers[0] ?? quantlens, problems: [] };

  const verdicts = readers.map((runtime) => ({ runtime, breach: breachesOf(runtime, model, items)[0] }));
  const able = verdicts.filter(({ breach }) => !breach).map(({ runtime }) => runtime);
  const [runner = quantlens] = able;
  if (able.length === verdicts.length) return { runtimes: writer.audience, runner, problems: [] };

  const unable = verdicts.flatMap(({ runtime: { title }, breach }) => (breach ? { title, ...breach } : []));
  return {
    runtimes: [
      able.map(({ title }) => title).join(' and ') || quantlens.title,
      ...unable.map(({ title, clause }) => `not ${title}, which ${clause}`),
    ].join('; '),
    runner,
    problems: unable.map(({ title, clause, wayOut, tensor }) => ({
      severity: 'warning',
      message: `The result will not run in ${title}, which ${clause}. ${wayOut}.`,
      tensor,
    })),
  };
}

const passed = (limits: readonly Limit[], model: Model, tensors: readonly Stored[]): Breach[] =>
  limits.flatMap(({ applies, ...limit }) => {
    const tensor = tensors.find((own) => applies(own, model));
    return tensor ? { ...limit, tensor: tensor.name } : [];
  });

export const breachesOf = (runtime: Runtime, model: Model, tensors: readonly Stored[]): Breach[] => [
  ...passed(runtime.limits, model, tensors),
  ...mixedGroup(runtime, tensors),
];

/** The first group whose members differ in format. */
export function mixedGroup({ formatGroup }: Runtime, tensors: readonly Stored[]): Breach[] {
  const formatOf = ({ outline }: Stored): string => (outline ? nameParts(outline.parts) : 'none');
  const firsts = new Map<string, Stored>();
  for (const tensor of tensors) {
    const group = tensor.weight.dimensions.length === 2 && formatGroup?.(tensor.weight);
    if (!group) continue;
    const first = firsts.get(group) ?? tensor;
    firsts.set(group, first);
    if (formatOf(first) !== formatOf(tensor))
      return [
        {
          clause: `needs one format for ${first.name} and ${tensor.name}`,
          wayOut: 'Give one format to all of those that go together',
          tensor: tensor.name,
        },
      ];
  }
  return [];
}
