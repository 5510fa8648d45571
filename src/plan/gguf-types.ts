/** Which tensor of a GGUF gets which type. */

import { plainDtype } from '../checkpoint/containers/dtypes';
import { GGML_TYPES, ggmlFormat, type GgmlName, isGgmlName, isWritable } from '../formats/ggml';
import { typeInMix, typeThatFits } from '../formats/mixes';
import { typeInList } from '../formats/type-list';
import { countParameters, findWeight, type Model, type ModelWeight } from '../loading/model';
import { runnable } from '../loading/network';
import type { Scheme } from '../methods/recipes/scheme';
import { allModules, draftModules } from '../model/architecture';
import { type GgufMapping, ggufMappingOf, type Module, parameterNames } from '../model/modules';
import { badInput } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import { formatPercent, plural } from '../protocol/wording';
import { mmprojWeights } from '../runtimes/llama-cpp/mmproj';
import { formatUnder, scaleUseOf } from '../runtimes/llama-cpp/nvfp4';
import { positionsIn } from '../runtimes/llama-cpp/positions';
import { ggufNameOf, ggufTypeOf, mixFor, typeNamed } from '../runtimes/llama-cpp/types';
import type { TensorPlan } from '../runtimes/writer';
import { type FormatAssignment, KEEP, outlineOf, overrideOf } from './overrides';
import { isReleasedInMxfp4, leftOutOfText } from './text-model';

export function assignGgufTypes(model: Model, scheme: Scheme): FormatAssignment {
  const family = ggufNameOf(model);
  const { architecture, parameters } = runnable(model);
  const listedType = (name: string): string | undefined => typeInList(scheme.tensorTypes, name);
  const positions = positionsIn(architecture, family, !!scheme.calibration, (name) => !!listedType(name));
  /** An override outranks the list. A weight in pieces has one type, which its first listed piece decides. */
  const namedFormat = (weight: ModelWeight, { name, pieces = [] }: GgufMapping): string | undefined =>
    overrideOf(scheme, weight, name)?.format ??
    [...pieces.map((piece) => piece.name), name].map(listedType).find(Boolean);

  const assign = (
    weight: ModelWeight,
    module: Module,
    gguf: GgufMapping,
  ): Omit<TensorPlan, 'weight' | 'name'> => {
    const { name, kind, pieces = [] } = gguf;
    const position = positions.get(name);
    // llama.cpp computes with routers, learned positions and all that is no matrix in floats.
    if (!position || weight.dimensions.length !== 2 || module === architecture.positionTable?.module)
      return { dtype: 'F32', kept: 'llama.cpp takes it in F32' };
    const named = namedFormat(weight, gguf);
    const sourceDtype = (weight.kind === 'dense' && plainDtype(weight.dtype)) || 'F32';
    if (named === KEEP) return { dtype: sourceDtype, kept: 'the recipe keeps it' };
    const hasBias = !!module.bias && parameters.has(module.bias);
    const scaleUse = scaleUseOf(module, architecture, family, hasBias);
    const outlineAs = (type: GgmlName): TensorPlan['outline'] =>
      outlineOf(weight, name, formatUnder(scaleUse, ggmlFormat(type)), scheme, module.layer !== undefined);
    if (isReleasedInMxfp4(weight) && (named ? named === 'mxfp4' : !scheme.recipe.pure))
      return { dtype: 'F16', outline: outlineAs('mxfp4'), isCopied: true, isPinned: true };
    const dtype = plainDtype(named ?? scheme.format);
    if (dtype) return { dtype };
    if (named && isGgmlName(named) && !isWritable(named))
      throw badInput(
        `${name} is to be ${named}, which Quantlens reads but cannot write. Give it another type with an override.`,
      );
    if (kind === 'per_layer_model_proj' && !named && !scheme.method.allocator)
      return { dtype: sourceDtype, kept: 'llama-quantize keeps it' };
    const mix = mixFor(named ?? scheme.format);
    const turned = pieces.find(({ isTransposed }) => isTransposed);
    if (turned) {
      const fits = [weight.shape.columns, turned.rows.length / (turned.heads ?? 1)].every((width) =>
        typeThatFits('q8_0', width),
      );
      const declined =
        mix.type === 'q8_0'
          ? undefined
          : ['llama.cpp stores part of it transposed, so it is rounded twice, and needs 8 bits or more'];
      return { dtype: 'F16', outline: fits ? outlineAs('q8_0') : undefined, isPinned: true, declined };
    }

    const wanted = named ? typeNamed(named) : scheme.recipe.pure ? mix.type : typeInMix(mix, position);
    const type = typeThatFits(wanted, weight.shape.columns);
    const declined = [
      type === 'nvfp4' &&
        scaleUse === 'taken' &&
        "its router's gains have the name that an NVFP4 scale needs, so it is iq4_nl",
      pieces.some((piece) => (listedType(piece.name) ?? wanted) !== wanted) &&
        'the list gives its pieces different types, and they are rounded as one weight',
    ].filter((reason) => reason !== false);
    return {
      dtype: 'F16',
      scaleUse,
      note:
        type === wanted
          ? undefined
          : `${wanted} needs rows that are a multiple of ${GGML_TYPES[wanted].weights}`,
      declined: declined.length > 0 ? declined : undefined,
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
        isPinned: !!namedFormat(weight, gguf),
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
    problems: [...leftOutOfText(model, written), ...expertlessProblems(model, scheme, items)],
    fallbacks: fallbackProblems(model, scheme, items),
  };
}

function fallbackProblems({ path }: Model, { format }: Scheme, items: TensorPlan[]): Problem[] {
  const fallen = items.filter(({ note, weight }) => note && weight.module?.layer !== undefined);
  const share =
    countParameters(fallen.map(({ weight }) => weight)) / countParameters(items.map(({ weight }) => weight));
  const types = [...new Set(fallen.map((item) => ggufTypeOf(item).toLowerCase()))].join(', ');
  const message = `${path} has rows that the blocks of ${format} do not divide, so ${plural(fallen.length, 'tensor')} (${formatPercent(share)} of its weights) fall back to ${types}, as in llama.cpp. The bits shown are the true ones.`;
  return fallen.length > 0 ? [{ severity: 'warning', message }] : [];
}

function expertlessProblems({ path }: Model, { format, recipe }: Scheme, items: TensorPlan[]): Problem[] {
  const isForExperts = format.trim().toLowerCase() === 'mxfp4_moe' && !recipe.pure;
  const message = `${path} has no experts, so mxfp4_moe makes all of it q8_0, as in llama-quantize. The format mxfp4 gives every layer MXFP4.`;
  const hasNone = items.every(({ weight }) => weight.module?.expert === undefined);
  return isForExperts && hasNone ? [{ severity: 'warning', message }] : [];
}
