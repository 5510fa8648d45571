/** Reads the table of runtimes: whether one loads a set of tensors, and if not, why. */

import { type Model, nameParts } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import type { Problem } from '../protocol/inspection';
import { readersOfLayout, runtimeOf } from './index';
import { quantlens } from './quantlens';
import type { Limit, Runtime, Stored } from './runtime';
import type { TensorPlan, Writer } from './writer';

type Breach = Omit<Limit, 'applies'> & { tensor: string };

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

/** Errors, if the recipe names a runtime that would not load the result. */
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
  if (writer !== runtime.writer) {
    const cause = runtime.writer.obstacle?.(model, items, scheme);
    const message = `The result would not load in ${title}: ${cause}. Use a format of its own (${formats.join(', ')}) and a method that adds nothing beside the weights, or --runtime quantlens.`;
    return [{ severity: 'error', message }];
  }
  return breachesOf(runtime, model, items).map(({ clause, wayOut }) => ({
    severity: 'error',
    message: `The result would not load in ${title}, which ${clause}. ${wayOut}.`,
  }));
}

/** Where a result runs, in words. If the recipe names no runtime, each that the user could bring back gets a warning. */
export function whereItRuns(
  model: Model,
  writer: Writer,
  items: readonly TensorPlan[],
  scheme: Scheme,
): { runtimes: string; runner: Runtime; problems: Problem[] } {
  const asked = runtimeOf(scheme.recipe);
  if (asked) return { runtimes: asked.title, runner: asked, problems: [] };
  const readers = readersOfLayout(writer).filter(({ refuses }) => !refuses?.(model));
  if (writer.outputKind === 'folder' && !items.some(({ outline }) => outline))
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

/** Each limit that some tensor passes, and then the first group whose formats differ. */
function breachesOf(runtime: Runtime, model: Model, tensors: readonly Stored[]): Breach[] {
  const ofLimits = runtime.limits.flatMap(({ applies, ...limit }) => {
    const tensor = tensors.find((own) => applies(own, model));
    return tensor ? { ...limit, tensor: tensor.name } : [];
  });
  return [...ofLimits, ...mixedGroup(runtime, tensors)];
}

function mixedGroup({ formatGroup }: Runtime, tensors: readonly Stored[]): Breach[] {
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
          wayOut: 'Let each override cover all of those that go together',
          tensor: tensor.name,
        },
      ];
  }
  return [];
}
