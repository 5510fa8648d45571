/** Which tensor gets which format. It reads headers only. */

import type { Outline } from '../checkpoint/checkpoint';
import type { Dtype } from '../checkpoint/containers/dtypes';
import { blockOf } from '../formats/catalogue';
import { fits, type Format, granule } from '../formats/format';
import { nameFormat, parseFormat } from '../formats/names';
import type { Split } from '../formats/split';
import { rotationsFor } from '../methods/pipeline';
import type { SiteBasis } from '../methods/transforms/bases';
import type { GgufModule } from '../model/gguf/names';
import { whole } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import type { Override } from '../protocol/recipe';
import { plural, someOf } from '../protocol/wording';
import { holdsFloats, inFolder, isTarget, type Model, type ModelWeight } from '../loading/model';
import { fittingBlock, type Scheme } from './scheme';
import { withBases } from './bases';

export const KEEP = 'keep';

/** One tensor of the result. */
export interface TensorPlan {
  weight: ModelWeight;
  name: string;
  /** Without one, it is stored in `dtype`. */
  outline?: Outline;
  split?: Split;
  siteBasis?: SiteBasis;
  /** Whether an override gave it its format. */
  isPinned?: boolean;
  dtype: Dtype;
  /** Why it is not given a format. */
  kept?: string;
  /** Why its format is not the one asked for. */
  note?: string;
  module?: GgufModule;
}

export interface FormatAssignment {
  items: TensorPlan[];
  problems: Problem[];
}

export const plainDtype = (format: string): Dtype | undefined =>
  (['F32', 'F16', 'BF16'] as const).find((dtype) => dtype === format.trim().toUpperCase());

/** Whether the name has the pattern's pieces in order, where `*` parts them. */
export function matches(pattern: string, name: string): boolean {
  let position = 0;
  return pattern.split('*').every((piece) => {
    const found = name.indexOf(piece, position);
    position = found + piece.length;
    return found >= 0;
  });
}

/** An override may use the tensor's name in the source, in transformers or in the result. */
export function overrideOf(
  { recipe: { overrides = [] } }: Scheme,
  weight: ModelWeight,
  name: string,
): Override | undefined {
  const isMatrix = weight.dimensions.length === 2 && holdsFloats(weight);
  return overrides.findLast(
    ({ pattern }) =>
      isMatrix && [weight.name, weight.alias ?? name, name].some((own) => matches(pattern, own)),
  );
}

export function outlineOf(
  { shape, role }: ModelWeight,
  name: string,
  format: Format,
  { method, activations, recipe }: Scheme,
  isLinear = !!role,
): Outline {
  const input =
    activations && isLinear ? { format: activations, isStatic: !!recipe.staticActivations } : undefined;
  return {
    name,
    shape,
    parts: [{ region: whole(shape), format }],
    input,
    rotations: isLinear ? rotationsFor(method, shape.columns, format) : [],
  };
}

export function assignFolderFormats(model: Model, scheme: Scheme): FormatAssignment {
  const parsed = new Map<string, Format>();
  const formatNamed = (text: string): Format => {
    const format = parsed.get(text) ?? parseFormat(text);
    parsed.set(text, format);
    return scheme.preset.adapt?.(format) ?? format;
  };
  const main = plainDtype(scheme.format) ? undefined : formatNamed(scheme.format);
  const unfit: [ModelWeight, Format][] = [];

  const items = model.weights.map((weight): TensorPlan => {
    const { name } = inFolder(model, weight);
    const isAltered =
      scheme.altersNorms && weight.dimensions.length === 1 && holdsFloats(weight) && /\.\d+\./.test(name);
    const item = {
      weight,
      name,
      isPinned: !!overrideOf(scheme, weight, name),
      dtype: weight.kind === 'dense' && !isAltered ? weight.dtype : ('F32' as const),
    };
    const wanted =
      overrideOf(scheme, weight, name)?.format ?? (isTarget(model, weight) ? scheme.format : undefined);
    if (!wanted)
      return {
        ...item,
        kept: model.isDecoder ? "not one of the decoder's linear layers" : 'not a matrix of floats',
      };
    if (wanted === KEEP) return { ...item, kept: 'the recipe keeps it' };
    const dtype = plainDtype(wanted);
    if (dtype) return { ...item, dtype };
    const format = formatNamed(wanted);
    if (!fits(format, weight.shape))
      return (
        unfit.push([weight, format]),
        {
          ...item,
          kept: `a block of ${granule(format)} does not divide its width of ${weight.shape.columns}`,
        }
      );
    const outline = outlineOf(weight, name, format, scheme, isTarget(model, weight));
    // Weights that share an input must share its basis, so the main format decides.
    return {
      ...item,
      outline: {
        ...outline,
        rotations: outlineOf(weight, name, main ?? format, scheme, isTarget(model, weight)).rotations,
      },
    };
  });

  const problems = unfitProblems(model, unfit, !!scheme.recipe.skipUnfit);
  if (main && nameFormat(main) !== nameFormat(parseFormat(scheme.format))) {
    problems.push({
      severity: 'warning',
      message: `${scheme.preset.name} stores ${scheme.format} as ${nameFormat(main)}, and the true bits count that.`,
    });
  }
  const siteBasis =
    main && problems.every(({ severity }) => severity !== 'error')
      ? withBases(model, scheme, main, items)
      : { items, problems: [] };
  return { items: siteBasis.items, problems: [...problems, ...siteBasis.problems] };
}

function unfitProblems(model: Model, unfit: [ModelWeight, Format][], skips: boolean): Problem[] {
  const [[first, format] = []] = unfit;
  if (!first || !format) return [];
  const named = someOf(unfit.map(([{ name, shape }]) => `${name} (${shape.columns})`));
  const cause = `${model.path}: a block of ${granule(format)} does not divide the width of ${plural(unfit.length, 'tensor')}: ${named}.`;
  if (skips)
    return [{ severity: 'warning', message: `${cause} They are left as they are.`, tensor: first.name }];
  const block = fittingBlock(model, format.block.columns);
  const alternative = format.record
    ? 'Write a .gguf file, where they fall back to a narrower type'
    : `Use ${nameFormat({ ...format, block: blockOf(block === 'row' ? Infinity : block) })}, which fits them all`;
  return [
    {
      severity: 'error',
      message: `${cause} ${alternative}, or skip them with --skip-unfit. --dry-run lists every one.`,
      tensor: first.name,
    },
  ];
}
