/** Makes a recipe ready for one model: its formats, and what calibration it needs. */

import { isGguf } from '../checkpoint/locate';
import { blockOf } from '../formats/catalogue';
import { hasGlobalScale } from '../formats/format';
import { isGgufOnly } from '../formats/mixes';
import { nameFormat, parseFormat } from '../formats/names';
import { isImatrix } from '../loading/imatrix';
import { canRun, isTarget, type Model, type ModelWeight } from '../loading/model';
import { tileFor } from '../methods/allocation/tiles';
import type { Preset } from '../methods/presets/preset';
import { type Resolved, resolveRecipe } from '../methods/recipes/resolve';
import type { Scheme } from '../methods/recipes/scheme';
import { needsFisher, needsHessian, stagesOf } from '../methods/stages';
import { badUsage } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import type { OutputKind } from '../protocol/jobs';
import type { Recipe, RecipeRequest } from '../protocol/recipe';
import { runtimeNamed, runtimeOf } from '../runtimes';
import type { Runtime } from '../runtimes/runtime';
import { CALIBRATED_CACHE, isCalibratedCache } from './cache-scales';
import { readRecipeFile } from './recipe-file';
import { readTensorTypes } from './tensor-types';

/** The runtime whose usual format serves a recipe that names none. */
function runtimeFor({ runtime: name }: Recipe, outputKind: OutputKind): Runtime {
  if (!name) return runtimeNamed(outputKind === 'gguf' ? 'llama.cpp' : 'transformers');
  const runtime = runtimeNamed(name);
  if (runtime.writer.outputKind === outputKind) return runtime;
  throw badUsage(
    outputKind === 'gguf'
      ? `A result for ${runtime.title} is a folder, and the destination ends in .gguf. Name a folder, or use --runtime llama.cpp.`
      : `A result for ${runtime.title} is a GGUF file. Give a destination that ends in .gguf.`,
  );
}

/** A paper's formats are part of its method. Those of `auto` give way to a runtime that does not use them. */
function presetFormats({ preset, recipe }: Resolved, runtime: Runtime): NonNullable<Preset['formats']> {
  const { formats = {}, remixes } = preset;
  const givesWay = remixes && !runtime.formats.includes(formats.format ?? '');
  return recipe.format || runtime.writer.outputKind === 'gguf' || givesWay ? {} : formats;
}

export async function makeScheme(model: Model, resolved: Resolved, outputKind: OutputKind): Promise<Scheme> {
  const { method, recipe, names } = resolved;
  if (method.allocator && names.get(method.allocator) === 'fisher' && !canRun(model)) {
    const scheme = await makeScheme(model, resolveRecipe({ ...recipe, allocator: 'error' }), outputKind);
    const message = `${model.path} cannot be run, so it has no Fisher. Its bits are allocated for the least squared error.`;
    return { ...scheme, problems: [{ severity: 'warning', message }, ...scheme.problems] };
  }
  const problems: Problem[] = [];
  const fitted = (name: string): string => {
    const own = fitToModel(model, name);
    if (own !== name)
      problems.push({
        severity: 'warning',
        message: `The usual block of ${name} does not divide the widths of ${model.path}, so it is ${own} here.`,
      });
    return own;
  };
  const runtime = runtimeFor(recipe, outputKind);
  const usual = presetFormats(resolved, runtime);
  const unasked = usual.format ?? runtime.defaultFormat(model);
  const format = recipe.format ?? (outputKind === 'gguf' || runtime.formatNamed ? unasked : fitted(unasked));
  const named = recipe.activations ?? (usual.activations && fitted(usual.activations));
  const askedCache = recipe.kv ?? usual.kv ?? 'none';
  const fixesCache =
    !!runtimeOf(recipe)?.calibratesCache &&
    askedCache !== 'none' &&
    isCalibratedCache(parseFormat(askedCache));
  const cached = fixesCache ? CALIBRATED_CACHE : (recipe.kv ?? usual.kv);
  if (fixesCache && askedCache !== cached)
    problems.push({
      severity: 'warning',
      message: `${runtime.title} has one calibrated scale for a layer's keys and one for its values, so ${askedCache} is ${cached} there.`,
    });
  const [activations, kv] = [named, cached].map((name) =>
    name && name !== 'none' ? parseFormat(name) : undefined,
  );

  const [stages, folds] = [
    stagesOf(method),
    method.transforms.some(
      ({ scale, centring, basisTransform, modelTransform }) =>
        scale ?? centring ?? basisTransform ?? modelTransform,
    ),
  ];
  const imatrix = (await isImatrix(recipe.calibration?.file)) ? recipe.calibration?.file : undefined;
  const staticActivations =
    recipe.staticActivations ?? (recipe.activations ? undefined : usual.staticActivations);
  const scoresFirst = (!!method.allocator && !method.allocator.weigh) || needsFisher(method);
  const weighs =
    stages.some(({ needs }) => needs && needs !== 'fisher') ||
    ((!!recipe.calibration || scoresFirst) && (outputKind === 'gguf' || /^i?q\d/i.test(format)));
  const fixesInputs = activations && (staticActivations || hasGlobalScale(activations));
  const isSequential =
    folds ||
    method.tuning ||
    method.residual ||
    fixesInputs ||
    fixesCache ||
    needsHessian(method) ||
    (weighs && method.transforms.length > 0);

  const listed = await readTensorTypes(recipe.tensorTypes, model, outputKind);
  problems.push(...listed.problems);

  return {
    ...resolved,
    tensorTypes: listed.rules,
    // With the entries in place of their file, the record and the cache's keys follow what the file holds.
    recipe: {
      ...recipe,
      tensorTypes: listed.entries,
      format,
      activations: named,
      kv: cached,
      staticActivations,
    },
    outputKind,
    scoresFirst,
    format,
    activations,
    kv,
    fixesCache,
    imatrix,
    problems,
    calibration: isSequential ? 'sequential' : weighs ? 'importance' : undefined,
    altersNorms: folds || !!method.tuning?.altersNorms,
  };
}

/** The largest usual block up to `limit` that divides the width of every weight that would be quantized. */
export function fittingBlock(model: Model, limit: number, others: ModelWeight[] = []): number | 'row' {
  const targets = [...model.weights.filter((weight) => isTarget(model, weight)), ...others];
  return (
    [256, 128, 64, 32, 16, 8, 4].find(
      (block) => block <= limit && targets.every(({ shape }) => shape.columns % block === 0),
    ) ?? 'row'
  );
}

/** The format, with a smaller block if its own does not fit. */
export function fitToModel(model: Model, name: string): string {
  const format = parseFormat(name);
  if (format.block.rows > 1 && format.block.rows < Infinity) {
    const side = Math.min(
      ...model.weights.filter((weight) => isTarget(model, weight)).map(({ shape }) => tileFor(shape)),
      format.block.rows,
    );
    return side === format.block.rows
      ? name
      : nameFormat({ ...format, block: { rows: side, columns: side } });
  }
  const block = fittingBlock(model, format.block.columns);
  const isFine = format.block.columns === Infinity || block === format.block.columns;
  return isFine ? name : nameFormat({ ...format, block: blockOf(block === 'row' ? Infinity : block) });
}

/** A GGUF type means the file that llama.cpp would run, head and embedding included. */
export function outputKindFor(
  model: Model,
  { recipe: { format = '', runtime, tensorTypes } }: Resolved,
): OutputKind {
  if (runtime) return runtimeNamed(runtime).writer.outputKind;
  return (tensorTypes ?? isGgufOnly(format.toLowerCase())) && model.ggufName ? 'gguf' : 'folder';
}

/** The same, unless a recipe file names a GGUF to write. */
export async function outputKindOf(
  model: Model,
  { recipe, recipeText }: RecipeRequest,
  resolved: Resolved,
): Promise<OutputKind> {
  const { out = '' } = recipe ? await readRecipeFile(recipe, recipeText) : {};
  return isGguf(out) ? 'gguf' : outputKindFor(model, resolved);
}
