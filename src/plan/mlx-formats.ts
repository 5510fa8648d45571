/** Which module of an MLX folder gets which format. As in mlx-lm, the embedding and the head are quantized too. */

import { type Dtype, plainDtype, SCALE_DTYPES } from '../checkpoint/containers/dtypes';
import { AFFINE_GROUPS, isAffine, whyNotMlx } from '../checkpoint/layouts/mlx/modes';
import { blockOf } from '../formats/catalogue';
import { fits, type Format } from '../formats/format';
import { nameFormat, parseFormat } from '../formats/names';
import { folderName, type Model, type ModelWeight } from '../loading/model';
import { runnable } from '../loading/network';
import type { Scheme } from '../methods/recipes/scheme';
import { badInput } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import { itemAt } from '../protocol/lists';
import { mlxFormatNamed, workingTypeOf } from '../runtimes/mlx/formats';
import { mlx, whyFloats } from '../runtimes/mlx/runtime';
import { refusalOf } from '../runtimes/verdicts';
import type { TensorPlan } from '../runtimes/writer';
import { withBases } from './bases';
import { noteProblems } from './declines';
import { type Pins, spreadOverGroups } from './format-groups';
import { type FormatAssignment, KEEP, outlineOf, overrideOf } from './overrides';
import { isReleasedInMxfp4, leftOutOfText } from './text-model';

/** mlx-lm's converter casts all floats to the model's dtype but these. */
const NEEDS_PRECISION = /A_log$|e_score_correction_bias$/;

export function assignMlxFormats(model: Model, scheme: Scheme): FormatAssignment {
  const refusal = refusalOf(mlx, model);
  if (refusal) throw badInput(`${refusal} Choose another runtime.`);
  const weights = [...runnable(model).parameters.values()];
  const workingDtype = SCALE_DTYPES[workingTypeOf(model)].stored;
  const { pins, problems: mends } = spreadOverGroups(mlx, weights, pinsIn(scheme, weights));
  const parsed = new Map<string, Format>();
  const formatNamed = (name: string): Format => {
    const format = parsed.get(name) ?? mlxFormatNamed(name, model);
    parsed.set(name, format);
    return scheme.preset.adapt?.(format) ?? format;
  };

  const assign = (weight: ModelWeight): TensorPlan => {
    const name = folderName(weight);
    const override = pins.get(weight);
    const dtype = weight.kind === 'dense' && NEEDS_PRECISION.test(name) ? weight.dtype : workingDtype;
    const item = { weight, name, dtype, isPinned: !!override };
    const isInLayer = weight.module?.layer !== undefined;

    const needed = whyFloats(weight, model);
    const declined =
      needed && override && override !== KEEP ? [`its override is not followed: ${needed}`] : undefined;
    const kept = needed ?? (override ? undefined : whyUsuallyKept(weight, model));
    if (kept) return { ...item, kept, declined };
    if (override === KEEP) return { ...item, kept: 'the recipe keeps it' };
    if (isReleasedInMxfp4(weight) && !override && !scheme.recipe.pure) {
      const outline = outlineOf(weight, name, parseFormat('mxfp4'), scheme, isInLayer);
      return { ...item, outline, isCopied: true, isPinned: true };
    }
    const wanted = override ?? scheme.format;
    const plain = plainDtype(wanted);
    if (plain) return { ...item, dtype: plain };

    const asked = formatNamed(wanted);
    const format = formatThatFits(asked, weight);
    const cause = `a group of ${asked.block.columns} does not divide its width`;
    if (!format)
      return {
        ...item,
        kept: `${cause} of ${weight.shape.columns}`,
        declined: [`${cause}, so it stays in floats`],
      };
    const note = format === asked ? undefined : `${cause}, so it has groups of ${format.block.columns}`;
    return { ...item, note, outline: outlineOf(weight, name, format, scheme, isInLayer) };
  };

  const assigned = weights.map(assign);
  const { items, problems } = plainDtype(scheme.format)
    ? { items: assigned, problems: [] }
    : withBases(model, scheme, formatNamed(scheme.format), assigned);
  return {
    items,
    problems: [
      ...problems,
      ...mends,
      ...wideningProblems(model, items, workingDtype),
      ...leftOutOfText(model, weights),
    ],
    fallbacks: noteProblems(items, ({ note }) => (note ? [note] : undefined)),
  };
}

/** These are small, and their errors count for much. An override may still name them. */
function whyUsuallyKept({ module }: ModelWeight, model: Model): string | undefined {
  if (module?.kind === 'linear' && module.role === 'router') return 'a router';
  if (module?.kind === 'linear' && module.role === 'gate') return 'a gate of one number for each head';
  return module === runnable(model).architecture.positionTable?.module ? 'a table of positions' : undefined;
}

/** A format that MLX lacks stays as it is, so that the plan refuses it by name. */
function formatThatFits(format: Format, { shape }: ModelWeight): Format | undefined {
  if (fits(format, shape) || whyNotMlx(format)) return format;
  if (!isAffine(format)) return undefined;
  const size = AFFINE_GROUPS.findLast((own) => own < format.block.columns && shape.columns % own === 0);
  return size ? { ...format, block: blockOf(size) } : undefined;
}

function pinsIn(scheme: Scheme, weights: ModelWeight[]): Pins {
  return new Map(
    weights.flatMap((weight) => {
      const override = overrideOf(scheme, weight, folderName(weight));
      return override ? [[weight, override.format]] : [];
    }),
  );
}

function wideningProblems({ path }: Model, items: TensorPlan[], workingDtype: Dtype): Problem[] {
  const dtypeOf = ({ outline, dtype, kept }: TensorPlan): Dtype | undefined => {
    if (!outline) return kept ? undefined : dtype;
    const { format } = itemAt(outline.parts, 0);
    return isAffine(format) ? SCALE_DTYPES[format.scale].stored : undefined;
  };
  const other = items.find((item) => (dtypeOf(item) ?? workingDtype) !== workingDtype);
  if (!other || workingDtype === 'F32') return [];
  const stored = other.outline
    ? nameFormat(itemAt(other.outline.parts, 0).format)
    : other.dtype.toLowerCase();
  const message = `${path} is in ${workingDtype.toLowerCase()}, and ${other.name} would be in ${stored}. MLX computes in F32 where two dtypes meet, which is slower and doubles the KV cache. Leave the dtype out of the format, or name the model's.`;
  return [{ severity: 'warning', message, tensor: other.name }];
}
