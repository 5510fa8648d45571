/** Makes a recipe ready for one model: its formats, and what calibration it needs. */

import { isGguf } from '../checkpoint/locate';
import { blockOf } from '../formats/catalogue';
import { hasGlobalScale } from '../formats/format';
import { mixNamed } from '../formats/mixes';
import { nameFormat, parseFormat } from '../formats/names';
import { isImatrix } from '../loading/imatrix';
import { canRun, isTarget, type Model, type ModelWeight } from '../loading/model';
import { tileFor } from '../methods/allocation/tiles';
import { type Resolved, resolveRecipe } from '../methods/recipes/resolve';
import type { Scheme } from '../methods/recipes/scheme';
import { needsFisher, needsHessian, stagesOf } from '../methods/stages';
import type { Problem } from '../protocol/inspection';
import type { OutputKind } from '../protocol/jobs';
import type { RecipeRequest } from '../protocol/recipe';
import { readRecipeFile } from './recipe-file';

const USUAL_GGUF_FORMAT = 'q4_k_m';

/** transformers cannot load experts that have zero points. */
const usualFolderFormat = ({ weights }: Model): string =>
  weights.some(({ place }) => place?.expert !== undefined) ? 'int4' : 'uint4';

export async function makeScheme(model: Model, resolved: Resolved, outputKind: OutputKind): Promise<Scheme> {
  const { preset, method, recipe, names } = resolved;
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
  const usual = recipe.format || outputKind === 'gguf' ? {} : (preset.formats ?? {});
  const format =
    recipe.format ??
    (outputKind === 'gguf' ? USUAL_GGUF_FORMAT : fitted(usual.format ?? usualFolderFormat(model)));
  const named = recipe.activations ?? (usual.activations && fitted(usual.activations));
  const cached = recipe.kv ?? usual.kv;
  const [activations, kv] = [named, cached].map((name) =>
    name && name !== 'none' ? parseFormat(name) : undefined,
  );

  const [stages, folds] = [
    stagesOf(method),
    method.transforms.some(
      ({ scale, basisTransform, modelTransform }) => scale ?? basisTransform ?? modelTransform,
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
    needsHessian(method) ||
    (weighs && method.transforms.length > 0);
  if (recipe.calibration && !isSequential && !weighs && !scoresFirst)
    problems.push({
      severity: 'warning',
      message: `${preset.name} has no use for calibration with ${format}. Add --set scales=search, or choose a method such as gptq.`,
    });
  return {
    ...resolved,
    recipe: { ...recipe, format, activations: named, kv: cached, staticActivations },
    outputKind,
    scoresFirst,
    format,
    activations,
    kv,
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
export function outputKindFor(model: Model, { recipe: { format = '' } }: Resolved): OutputKind {
  return format !== 'mxfp4' && mixNamed(format.toLowerCase()) && model.ggufName ? 'gguf' : 'folder';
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
