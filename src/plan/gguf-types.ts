/** Which tensor of a GGUF gets which type. */

import { plainDtype } from '../checkpoint/containers/dtypes';
import { GGML_TYPES, ggmlFormat, type GgmlName } from '../formats/ggml';
import { typeInMix, typeThatFits } from '../formats/mixes';
import { countParameters, findWeight, type Model, type ModelWeight } from '../loading/model';
import { runnable } from '../loading/network';
import type { Scheme } from '../methods/recipes/scheme';
import { allModules, type Architecture, attentionsOf, branchesOf, draftModules } from '../model/architecture';
import { type GgufMapping, ggufMappingOf, type Module, parameterNames } from '../model/modules';
import type { Problem } from '../protocol/inspection';
import { formatPercent, plural } from '../protocol/wording';
import { mmprojWeights } from '../runtimes/llama-cpp/mmproj';
import { ggufNameOf, ggufTypeOf, mixFor, typeNamed } from '../runtimes/llama-cpp/types';
import type { TensorPlan } from '../runtimes/writer';
import { type FormatAssignment, KEEP, outlineOf, overrideOf } from './overrides';
import { isReleasedInMxfp4, leftOutOfText } from './text-model';

export function assignGgufTypes(model: Model, scheme: Scheme): FormatAssignment {
  ggufNameOf(model);
  const { architecture, parameters } = runnable(model);
  const [attention] = attentionsOf(architecture);
  const depth = {
    layers: architecture.layers.length + (architecture.draft?.layers.length ?? 0),
    sharing: attention ? attention.heads / attention.kvHeads : 1,
    experts: branchesOf(architecture).find(({ mixer }) => mixer.experts)?.mixer.experts?.count ?? 0,
    hasImportance: !!scheme.calibration,
  };

  const assign = (
    weight: ModelWeight,
    module: Module,
    { name, kind, pieces = [] }: GgufMapping,
  ): Omit<TensorPlan, 'weight' | 'name'> => {
    if (!isQuantizable(module, weight, architecture))
      return { dtype: 'F32', kept: 'llama.cpp takes it in F32' };
    const override = overrideOf(scheme, weight, name)?.format;
    if (override === KEEP)
      return {
        dtype: (weight.kind === 'dense' && plainDtype(weight.dtype)) || 'F32',
        kept: 'the recipe keeps it',
      };
    const outlineAs = (type: GgmlName): TensorPlan['outline'] =>
      outlineOf(weight, name, ggmlFormat(type), scheme, module.layer !== undefined);
    if (isReleasedInMxfp4(weight) && !override && !scheme.recipe.pure)
      return { dtype: 'F16', outline: outlineAs('mxfp4'), isCopied: true, isPinned: true };
    const dtype = plainDtype(override ?? scheme.format);
    if (dtype) return { dtype };
    const turned = pieces.find(({ isTransposed }) => isTransposed);
    if (turned) {
      const fits = [weight.shape.columns, turned.rows.length / (turned.heads ?? 1)].every((width) =>
        typeThatFits('q8_0', width),
      );
      const declined =
        mixFor(override ?? scheme.format).type === 'q8_0'
          ? undefined
          : ['llama.cpp stores part of it transposed, so it is rounded twice, and needs 8 bits or more'];
      return { dtype: 'F16', outline: fits ? outlineAs('q8_0') : undefined, isPinned: true, declined };
    }

    const mix = mixFor(override ?? scheme.format);
    const isHead = module.weight === architecture.head.weight;
    const position = { ...depth, kind: isHead ? 'output' : kind, layer: module.layer ?? 0 };
    const wanted = override ? typeNamed(override) : scheme.recipe.pure ? mix.type : typeInMix(mix, position);
    const type = typeThatFits(wanted, weight.shape.columns);
    return {
      dtype: 'F16',
      note:
        type === wanted
          ? undefined
          : `${wanted} needs rows that are a multiple of ${GGML_TYPES[wanted].weights}`,
      outline: type && outlineAs(type),
    };
  };

  const stacks = new Map<string, TensorPlan>();
  const items = [...allModules(architecture), ...draftModules(architecture)].flatMap((module) =>
    parameterNames(module).flatMap((parameter): TensorPlan[] => {
      const weight = parameters.get(parameter) ?? findWeight(model, parameter);
      if (!weight) return [];
      const gguf = ggufMappingOf(module, parameter);
      const { name } = gguf;
      // A stack has one type, which its first expert decides.
      const first = stacks.get(name) ?? {
        weight,
        name,
        isPinned: !!overrideOf(scheme, weight, name),
        ...assign(weight, module, gguf),
      };
      stacks.set(name, first);
      return [
        { ...first, weight, gguf, name: module.expert === undefined ? name : `${name}[${module.expert}]` },
      ];
    }),
  );
  // The job warns if it cannot write the mmproj.
  const written = [...items.map(({ weight }) => weight), ...mmprojWeights(model)];
  return {
    items,
    problems: leftOutOfText(model, written),
    fallbacks: fallbackProblems(model, scheme, items),
  };
}

/** llama.cpp computes with routers, learned positions and all that is no matrix in floats. */
const isQuantizable = (
  module: Module,
  { dimensions }: ModelWeight,
  { positionTable }: Architecture,
): boolean =>
  dimensions.length === 2 &&
  (module.kind === 'linear'
    ? module.role !== 'router'
    : module.kind === 'embedding' && module !== positionTable?.module);

function fallbackProblems({ path }: Model, { format }: Scheme, items: TensorPlan[]): Problem[] {
  const fallen = items.filter(({ note, weight }) => note && weight.module?.layer !== undefined);
  const share =
    countParameters(fallen.map(({ weight }) => weight)) / countParameters(items.map(({ weight }) => weight));
  const types = [...new Set(fallen.map((item) => ggufTypeOf(item).toLowerCase()))].join(', ');
  const message = `${path} has rows that the blocks of ${format} do not divide, so ${plural(fallen.length, 'tensor')} (${formatPercent(share)} of its weights) fall back to ${types}, as in llama.cpp. The bits shown are the true ones.`;
  return fallen.length > 0 ? [{ severity: 'warning', message }] : [];
}
