/** Which tensor of a GGUF gets which type. */

import { GGML_TYPES, ggmlFormat, type GgmlName, isGgmlName } from '../formats/ggml';
import { type Mix, MIXES, mixNamed, typeInMix, typeThatFits } from '../runtimes/llama-cpp/mixes';
import { parseFormat } from '../formats/names';
import { familyOf } from '../model/gguf/config';
import { type GgufModule, ggufModules } from '../model/gguf/names';
import { badInput, badUsage } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import { formatPercent, plural, someOf } from '../protocol/wording';
import { countParameters, type Model, type ModelWeight } from '../loading/model';
import {
  type FormatAssignment,
  type TensorPlan,
  KEEP,
  outlineOf,
  overrideOf,
  plainDtype,
} from './folder-formats';
import type { Scheme } from './scheme';
import { runnable } from '../loading/network';

/** llama.cpp computes with these in floats. */
const NEVER_QUANTIZED = ['ffn_gate_inp', 'position_embd'];

export function familyFor({ path, architecture, config }: Model): string {
  const family = config && familyOf(architecture);
  if (family) return family;
  throw badInput(
    `${path} ${architecture ? `is of the architecture ${architecture}, for which Quantlens cannot write GGUF` : 'has no config with a model_type, so it cannot become a GGUF'}. Write a model folder instead.`,
  );
}

export function mixFor(format: string): Mix {
  const mix = mixNamed(format.trim().toLowerCase());
  if (mix) return mix;
  parseFormat(format);
  throw badUsage(
    `GGUF cannot hold ${format}. Its formats are f32, f16, bf16, ${Object.keys(MIXES).join(', ')}.`,
  );
}

export function assignGgufTypes(model: Model, scheme: Scheme): FormatAssignment {
  const family = familyFor(model);
  const { architecture, parameters } = runnable(model);
  const modules = ggufModules(architecture, family);
  const place = {
    layers: architecture.layers.length,
    sharing: architecture.heads / architecture.keyValueHeads,
    hasImportance: !!scheme.calibration,
  };

  const assignFormats = (
    weight: ModelWeight,
    name: string,
    module: GgufModule,
    isHead: boolean,
  ): Omit<TensorPlan, 'weight' | 'name'> => {
    if (weight.dimensions.length < 2 || NEVER_QUANTIZED.includes(module.kind))
      return { dtype: 'F32', kept: 'llama.cpp takes it in F32' };
    const override = overrideOf(scheme, weight, name)?.format;
    if (override === KEEP)
      return {
        dtype: (weight.kind === 'dense' && plainDtype(weight.dtype)) || 'F32',
        kept: 'the recipe keeps it',
      };
    const dtype = plainDtype(override ?? scheme.format);
    if (dtype) return { dtype };
    const mix = mixFor(override ?? scheme.format);
    const wanted =
      override || scheme.recipe.pure
        ? mix.type
        : typeInMix(mix, { ...place, kind: isHead ? 'output' : module.kind, layer: module.layer ?? 0 });
    const type = typeThatFits(wanted, weight.shape.columns);
    const note =
      type === wanted
        ? undefined
        : `${wanted} needs rows that are a multiple of ${GGML_TYPES[wanted].weights}`;
    return {
      dtype: 'F16',
      note,
      outline: type && outlineOf(weight, name, ggmlFormat(type), scheme, module.layer !== undefined),
    };
  };

  const stacks = new Map<string, TensorPlan>();
  const items = [...parameters].flatMap(([parameter, weight]): TensorPlan[] => {
    const [, own = '', suffix] = /^(.*)(\.\w+)$/.exec(parameter) ?? [];
    const module = modules.get(own);
    if (!module) return [];
    const name = module.name + suffix;
    // A stack has one type, which its first expert decides.
    const first = stacks.get(name) ?? {
      weight,
      name,
      module,
      isPinned: !!overrideOf(scheme, weight, name),
      ...assignFormats(weight, name, module, own === architecture.head),
    };
    stacks.set(name, first);
    return [
      { ...first, weight, module, name: module.expert === undefined ? name : `${name}[${module.expert}]` },
    ];
  });
  return { items, problems: [...fallbackProblems(model, scheme, items), ...leftOut(model, items)] };
}

export const typeOf = ({ outline, dtype }: TensorPlan): GgmlName | TensorPlan['dtype'] =>
  [outline?.parts[0]?.format.record?.name].find(isGgmlName) ?? dtype;

function fallbackProblems({ path }: Model, { format }: Scheme, items: TensorPlan[]): Problem[] {
  const fallen = items.filter(({ note, module }) => note && module?.layer !== undefined);
  const share =
    countParameters(fallen.map(({ weight }) => weight)) / countParameters(items.map(({ weight }) => weight));
  const types = [...new Set(fallen.map((item) => typeOf(item).toLowerCase()))].join(', ');
  const message = `${path} has rows that the blocks of ${format} do not divide, so ${plural(fallen.length, 'tensor')} (${formatPercent(share)} of its weights) fall back to ${types}, as in llama.cpp. The bits shown are the true ones.`;
  return fallen.length > 0 ? [{ severity: 'warning', message }] : [];
}

function leftOut({ path, weights }: Model, items: TensorPlan[]): Problem[] {
  const used = new Set(items.map(({ weight }) => weight));
  const others = weights
    .filter(
      (weight) => !used.has(weight) && !/^(lm_head|rope_)|inv_freq$|attn\.(masked_)?bias$/.test(weight.name),
    )
    .map(({ name }) => name);
  return others.length > 0
    ? [
        {
          severity: 'warning',
          message: `${plural(others.length, 'tensor')} of ${path} are no part of its text model, and are left out: ${someOf(others)}.`,
        },
      ]
    : [];
}
