/** Which tensor of a model folder gets which format. */

import { plainDtype } from '../checkpoint/containers/dtypes';
import { holdsWithFloatScales } from '../checkpoint/layouts/compressed-tensors/writer';
import { blockOf } from '../formats/catalogue';
import { fits, type Format, granule } from '../formats/format';
import { nameFormat, parseFormat } from '../formats/names';
import { folderName, holdsFloats, isTarget, type Model, type ModelWeight } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import type { Problem } from '../protocol/inspection';
import { plural, someOf } from '../protocol/wording';
import { runtimeOf } from '../runtimes';
import { scaleTypeFor } from '../runtimes/folder/transformers';
import type { TensorPlan } from '../runtimes/writer';
import { withBases } from './bases';
import { withCacheScales } from './cache-scales';
import { type Pins, spreadOverGroups } from './format-groups';
import { type FormatAssignment, KEEP, matches, outlineOf, overrideOf } from './overrides';
import { fittingBlock } from './scheme';
import { isBesideDecoder, unquantizedProblems, whyKept } from './unquantized';

export function assignFolderFormats(model: Model, scheme: Scheme): FormatAssignment {
  const scaleType = neededScaleType(model, scheme);
  const parsed = new Map<string, Format>();
  const formatNamed = (text: string): Format => {
    const format = parsed.get(text) ?? withLoadableScales(text, scaleType);
    parsed.set(text, format);
    return scheme.preset.adapt?.(format) ?? format;
  };
  const main = plainDtype(scheme.format) ? undefined : formatNamed(scheme.format);
  const unfit: [ModelWeight, Format][] = [];

  const runtime = runtimeOf(scheme.recipe);
  const given = pinsIn(model, scheme);
  const { pins, problems: mends } = runtime
    ? spreadOverGroups(runtime, model.weights, given)
    : { pins: given, problems: [] };
  const items = model.weights.map((weight): TensorPlan => {
    const name = folderName(weight);
    const named = pins.get(weight);
    // No calibration reaches a tower, so its format is pinned and no allocator changes it.
    const override = named ?? (scheme.recipe.towers && isBesideDecoder(weight) ? scheme.format : undefined);
    const isAltered =
      scheme.altersNorms &&
      weight.dimensions.length === 1 &&
      holdsFloats(weight) &&
      weight.module?.layer !== undefined;
    const item = {
      weight,
      name,
      isPinned: !!override,
      dtype: weight.kind === 'dense' && !isAltered ? weight.dtype : ('F32' as const),
    };
    const wanted = override ?? (isTarget(model, weight) ? scheme.format : undefined);
    if (!wanted)
      return {
        ...item,
        kept: whyKept(model, weight),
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

  const problems = [...mends, ...unfitProblems(model, unfit, !!scheme.recipe.skipUnfit)];
  const keptUnasked = items.filter(({ weight, isPinned }) => !isPinned && !isTarget(model, weight));
  if (main) problems.push(...unquantizedProblems(model, keptUnasked));
  if (main && nameFormat(main) !== nameFormat(parseFormat(scheme.format))) {
    const isForLoading = nameFormat(main) === nameFormat(withLoadableScales(scheme.format, scaleType));
    const change = isForLoading
      ? `transformers needs this model's scales in its own dtype, so ${scheme.format} is stored`
      : `${scheme.preset.name} stores ${scheme.format}`;
    problems.push({
      severity: 'warning',
      message: `${change} as ${nameFormat(main)}, and the true bits count that.`,
    });
  }
  const siteBasis =
    main && problems.every(({ severity }) => severity !== 'error')
      ? withBases(model, scheme, main, items)
      : { items, problems: [] };
  const cached = scheme.fixesCache
    ? withCacheScales(model, siteBasis.items)
    : { items: siteBasis.items, problems: [] };
  return { items: cached.items, problems: [...problems, ...siteBasis.problems, ...cached.problems] };
}

function pinsIn(model: Model, scheme: Scheme): Pins {
  const forTowers = towerScheme(model, scheme);
  return new Map(
    model.weights.flatMap((weight) => {
      const override = overrideOf(
        weight.place?.tower && !weight.role ? forTowers : scheme,
        weight,
        folderName(weight),
      );
      return override ? [[weight, override.format]] : [];
    }),
  );
}

/** The type that scales must have, if transformers may be the one to load them. */
export const neededScaleType = (
  model: Model,
  { recipe: { runtime = 'transformers' } }: Scheme,
): Format['scale'] | undefined => (runtime === 'transformers' ? scaleTypeFor(model) : undefined);

/** A scale type that the name states is left as it is. */
export function withLoadableScales(name: string, scale?: Format['scale']): Format {
  const format = parseFormat(name);
  return scale && !/\bscale=/.test(name) && holdsWithFloatScales(format) ? { ...format, scale } : format;
}

/** `k_proj` means the decoder's. A tower or a draft layer beside it follows only the overrides that match nothing there. */
function towerScheme({ weights }: Model, scheme: Scheme): Scheme {
  const overrides = scheme.recipe.overrides?.filter(
    ({ pattern }) => !weights.some((weight) => weight.role && matches(pattern, folderName(weight))),
  );
  return { ...scheme, recipe: { ...scheme.recipe, overrides } };
}

function unfitProblems(model: Model, unfit: [ModelWeight, Format][], skips: boolean): Problem[] {
  const [[first, format] = []] = unfit;
  if (!first || !format) return [];
  const named = someOf(unfit.map(([{ name, shape }]) => `${name} (${shape.columns})`));
  const cause = `${model.path}: a block of ${granule(format)} does not divide the width of ${plural(unfit.length, 'tensor')}: ${named}.`;
  if (skips)
    return [{ severity: 'warning', message: `${cause} They are left as they are.`, tensor: first.name }];
  const block = fittingBlock(
    model,
    format.block.columns,
    unfit.map(([weight]) => weight),
  );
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
