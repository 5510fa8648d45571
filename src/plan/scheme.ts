/** A recipe, read from wherever it was given and made ready for one model. */

import path from 'node:path';

import { parse, type ParseError, printParseErrorCode } from 'jsonc-parser';

import { isJsonObject, readText } from '../checkpoint/files';
import { asHubPath } from '../checkpoint/hub/address';
import { isTooDeep, TOO_DEEP } from '../checkpoint/limits';
import { isGguf } from '../checkpoint/locate';
import { blockOf } from '../formats/catalogue';
import { type Format, hasGlobalScale } from '../formats/format';
import { mixNamed } from '../runtimes/llama-cpp/mixes';
import { nameFormat, parseFormat } from '../formats/names';
import { tileFor } from '../methods/allocation/tiles';
import { parseRecipe, type Resolved, resolveRecipe } from '../methods/recipes/resolve';
import { RECIPE, type RecipeFile } from '../methods/recipes/schema';
import { stagesOf } from '../methods/stages';
import { familyOf } from '../model/gguf/config';
import { badInput, report } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import type { OutputKind } from '../protocol/jobs';
import { RECIPE_VERSION, type RecipeRequest } from '../protocol/recipe';
import { isImatrix } from '../loading/imatrix';
import { isTarget, type Model } from '../loading/model';
import { canRun } from '../loading/network';

const ABOUT_THE_FILE = ['$schema', 'version', 'model', 'out'];
const USUAL_FORMATS: Record<OutputKind, string> = { folder: 'uint4', gguf: 'q4_k_m' };

export interface Scheme extends Resolved {
  outputKind: OutputKind;
  format: string;
  activations?: Format;
  kv?: Format;
  /** `walk` takes the model through the whole pipeline; `importance` only weighs the scale search. */
  calibration?: 'walk' | 'importance';
  imatrix?: string;
  /** Whether it runs the model before any weight is rounded: for an allocator's scores, or for Fisher. */
  studies: boolean;
  /** Whether norms and biases may change, so that they are stored in F32. */
  altersNorms: boolean;
  problems: Problem[];
}

/** A file that people write, so comments and trailing commas are fine. `kind` and `version` are what it should be. */
export async function readVersioned(
  file: string,
  kind: string,
  version: number,
  unsaved?: string,
): Promise<unknown> {
  const [text, errors]: [string, ParseError[]] = [unsaved ?? (await readText(file)), []];
  if (isTooDeep(text)) throw badInput(`${file} is no ${kind}: ${TOO_DEEP}. Choose another file.`);
  const value: unknown = parse(text, errors, { allowTrailingComma: true });
  const [fault] = errors;
  if (fault)
    throw badInput(
      `${file}, line ${text.slice(0, fault.offset).split('\n').length}: it is not valid JSON (${printParseErrorCode(fault.error)}). Mend it.`,
    );
  if (isJsonObject(value) && Number(value.version) > version)
    throw badInput(
      `${file} is a ${kind} of version ${Number(value.version)}, and this Quantlens reads up to ${version}. Update Quantlens.`,
    );
  return value;
}

/** Its paths are resolved. */
export async function readRecipeFile(file: string, unsaved?: string): Promise<RecipeFile> {
  const value = await readVersioned(file, 'recipe', RECIPE_VERSION, unsaved);
  try {
    const { model, out, calibration, ...recipe } = parseRecipe(value, 'The recipe');
    resolveRecipe(recipe);
    const beside = (own?: string): string | undefined => own && path.resolve(path.dirname(file), own);
    return {
      ...recipe,
      model: model?.startsWith('hf:') ? asHubPath(model) : beside(model),
      out: beside(out),
      calibration: calibration && { ...calibration, file: beside(calibration.file) },
    };
  } catch (error) {
    throw badInput(`${file}: ${report(error).message.replace('The recipe: ', '')}`);
  }
}

const defined = <Fields extends object>(fields: Fields): Fields =>
  Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as Fields;

export async function resolveRequest({
  recipe: file,
  recipeText,
  set,
  ...request
}: RecipeRequest): Promise<Resolved> {
  const stored: RecipeFile = file ? await readRecipeFile(file, recipeText) : {};
  // Either kind of budget outranks the file's.
  const budget = (request.bits ?? request.size) === undefined ? {} : { bits: undefined, size: undefined };
  const fields = Object.entries({ ...stored, ...budget, ...defined(request) }).filter(
    ([key]) => key in RECIPE.shape && !ABOUT_THE_FILE.includes(key),
  );
  const calibration = defined({ ...stored.calibration, ...defined(request.calibration ?? {}) });
  return resolveRecipe(
    {
      ...Object.fromEntries(fields),
      calibration: (stored.calibration ?? request.calibration) && calibration,
    },
    set,
  );
}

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
    (outputKind === 'gguf' ? USUAL_FORMATS.gguf : fitted(usual.format ?? USUAL_FORMATS.folder));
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
  const studies =
    (!!method.allocator && !method.allocator.weigh) || stages.some(({ needs }) => needs === 'fisher');
  const weighs =
    stages.some(({ needs }) => needs && needs !== 'fisher') ||
    ((!!recipe.calibration || studies) && (outputKind === 'gguf' || /^i?q\d/i.test(format)));
  const fixesInputs = activations && (staticActivations || hasGlobalScale(activations));
  const walks =
    folds ||
    method.tuning ||
    method.residual ||
    fixesInputs ||
    stages.some(({ needs }) => needs === 'hessian') ||
    (weighs && method.transforms.length > 0);
  if (recipe.calibration && !walks && !weighs && !studies)
    problems.push({
      severity: 'warning',
      message: `${preset.name} has no use for calibration with ${format}. Add --set scales=search, or choose a method such as gptq.`,
    });
  return {
    ...resolved,
    recipe: { ...recipe, format, activations: named, kv: cached, staticActivations },
    outputKind,
    studies,
    format,
    activations,
    kv,
    imatrix,
    problems,
    calibration: walks ? 'walk' : weighs ? 'importance' : undefined,
    altersNorms: folds || !!method.tuning?.altersNorms,
  };
}

/** The largest usual block up to `limit` that divides the width of every weight that would be quantized. */
export function fittingBlock(model: Model, limit: number): number | 'row' {
  const targets = model.weights.filter((weight) => isTarget(model, weight));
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
  return format !== 'mxfp4' && mixNamed(format.toLowerCase()) && model.config && familyOf(model.architecture)
    ? 'gguf'
    : 'folder';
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
